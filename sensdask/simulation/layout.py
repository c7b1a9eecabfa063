"""Which rows of the lanes' grid hold what."""

from sensdask.kernels.lanes import STATE


class Layout:
    """Hands out runs of rows by name, after those that every path has."""

    def __init__(self) -> None:
        self.size = STATE
        self._runs: dict[str, range] = {}

    def take(self, name: str, count: int) -> range:
        assert name not in self._runs, name
        self._runs[name] = range(self.size, self.size + count)
        self.size += count
        return self._runs[name]

    def __getitem__(self, name: str) -> int:
        """The first row of a run."""
        return self._runs[name].start
