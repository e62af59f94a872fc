// Keeps the live part of a page current, and keeps a click from hitting what it was not aimed at.
"use strict";

const PERIOD = 2000;
const REACH = 48; // A control within so many pixels of the pointer may be about to be pressed.
const SETTLING = 500;
const region = document.querySelector("[data-live]");
let pointer = null;

addEventListener("pointermove", (event) => (pointer = event.pointerType === "mouse" ? event : null));
document.documentElement.addEventListener("pointerleave", () => (pointer = null));

// The second half of a double click may land on the next page.
addEventListener("click", (event) => {
  if (event.detail > 1 && event.target.closest("button")?.type === "submit") event.preventDefault();
});

// A page that comes back from the browser's history is filled in anew, so its forms need new ids.
addEventListener("pageshow", (event) => {
  if (!event.persisted) return;
  for (const id of document.getElementsByName("once")) id.value = crypto.getRandomValues(new Uint32Array(4)).join("-");
});

function isNearPointer({ left, right, top, bottom }) {
  if (!pointer) return false;
  return Math.max(left - pointer.clientX, pointer.clientX - right, top - pointer.clientY, pointer.clientY - bottom) < REACH;
}

// Describes where the page's controls are, and what each does.
function controls(isWanted = () => true) {
  return [...document.querySelectorAll("main :is(a, button, input, select, summary):not([type=hidden], .live *)")]
    .map((one) => [one.getBoundingClientRect(), one.href, one.ariaLabel, one.value, one.textContent])
    .filter(([box]) => isWanted(box))
    .map(([box, ...meaning]) => JSON.stringify([box.x, box.y, meaning]))
    .join();
}

// Shows the fresh content, unless that would take away or move something that is in use.
function swap(fresh) {
  const isSelected = !getSelection().isCollapsed && getSelection().containsNode(region, true);
  if (isSelected || region.contains(document.activeElement) || region.querySelector("a:hover, button:hover")) return false;
  const [present, near, all] = [[...region.childNodes], controls(isNearPointer), controls()];
  region.replaceChildren(...fresh.childNodes);
  if (controls(isNearPointer) !== near) {
    region.replaceChildren(...present);
    return false;
  }
  // A finger gives no warning, so controls that have moved ignore it for a moment.
  if (controls() !== all) region.closest("main").animate({ pointerEvents: ["none", "none"] }, SETTLING);
  return true;
}

async function refresh(status) {
  try {
    const response = await fetch(region.dataset.live);
    if (response.status === 401) return location.assign(`/login?${new URLSearchParams({ next: location.pathname + location.search })}`);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const fresh = page.querySelector("[data-live]");
    status.textContent = !fresh ? "The server is not ready" : swap(fresh) ? "Live" : "Held while you use it";
  } catch {
    status.textContent = "The server does not answer";
  }
}

if (region) {
  const control = document.querySelector(".live");
  const [status, button] = control.children;
  let paused = false;
  const tick = async () => {
    if (!paused && !document.hidden) await refresh(status);
    setTimeout(tick, PERIOD);
  };
  button.addEventListener("click", () => {
    paused = !paused;
    [status.textContent, button.textContent] = paused ? ["Paused", "Resume"] : ["Live", "Pause"];
  });
  [control.hidden, status.textContent] = [false, "Live"];
  setTimeout(tick, PERIOD);
}
