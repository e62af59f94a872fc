import pytest

from tests.support.garbage import leaving_no_cycles

ROUNDS = 4


@pytest.mark.parametrize("says_goodbye", [True, False])
@pytest.mark.parametrize("scheme", ["mqtts", "wss"])
def test_the_layers_of_a_connection_that_has_ended_leave_no_cycle(door, scheme, says_goodbye):
    door = door(scheme)
    with leaving_no_cycles(ROUNDS):
        clients = [door.reader("a/#") for _ in range(ROUNDS)]
        for client in clients:
            if says_goodbye:
                client.disconnect()
            client.close()
