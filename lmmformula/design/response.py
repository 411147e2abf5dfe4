"""The response of each row, with whatever else its likelihood needs to know."""

from dataclasses import dataclass, replace

from lmmformula._arrays import Array


@dataclass(frozen=True)
class Response:
    """Whatever belongs to a row's response goes here, and is taken and shifted with it."""

    y: Array
    trials: Array  # 1 unless the response counts successes

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array | slice) -> "Response":
        return Response(y=self.y[rows], trials=self.trials[rows])

    def less(self, centre: float) -> "Response":
        """The same response, measured from `centre`."""
        return replace(self, y=self.y - centre)
