"""Word from a worker that it is compiling, so that a run does not stand at 0% in silence."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from distributed import Client, get_worker

_TOPIC = "sensdask-compiling"


def tell_clients(message: str) -> None:
    with suppress(ValueError):  # not on a worker
        get_worker().log_event(_TOPIC, {"message": message})


@contextmanager
def news_of_compiling(client: Client, say: Callable[[str], None]) -> Iterator[None]:
    """`say` hears, from another thread, of the first worker that compiles."""
    unaware = [say]

    def hear(event: tuple[float, dict[str, str]]) -> None:
        if unaware:
            unaware.pop()(event[1]["message"])

    # Dask cannot tell one run's subscription from another's, so it lasts as long as the client.
    client.subscribe_topic(_TOPIC, hear)
    try:
        yield
    finally:
        unaware.clear()
