// Reads one topic for an allowed purpose and one for another, and prints what arrives.
const fs = require("node:fs");
const mqtt = require("mqtt");

async function main(url, version, caFile) {
  const options = { protocolVersion: Number(version), ca: fs.readFileSync(caFile), reconnectPeriod: 0 };
  const client = await mqtt.connectAsync(url, options, false);
  const subscribe = (filter, purpose) =>
    version === "5"
      ? client.subscribeAsync(filter, { qos: 2, properties: { userProperties: { purpose } } })
      : client.subscribeAsync(`!AP/${filter}{${purpose}}`, { qos: 2 });

  client.on("message", (topic, payload) => {
    console.log(`${topic} ${payload}`);
    if (topic === "marker") client.end();
  });
  await subscribe("home/power", "billing");
  await subscribe("home/camera", "marketing");
  await client.subscribeAsync("marker", { qos: 2 });
  await client.publishAsync("home/camera", "picture", { qos: 2 });
  await client.publishAsync("home/power", "3142", { qos: 2 });
  await client.publishAsync("marker", "end", { qos: 2 });
}

main(...process.argv.slice(2));
