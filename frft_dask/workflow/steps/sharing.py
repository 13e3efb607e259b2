"""What the steps share that can search the items along one batch axis together."""

from typing import Any, Self

from frft_dask.arrays.arguments import shared_axis
from frft_dask.common.errors import InputError
from frft_dask.workflow.dataflow.flow import OPTIONAL_DIMS, Flow
from frft_dask.workflow.steps.step import Step


class SharingStep(Step):
    """A step with the option `shared`, which is an axis's name or index."""

    @property
    def _shared(self) -> Any:
        return dict(self)["shared"]

    def for_member(self, flow: Flow, budget: int) -> Self:
        if isinstance(self._shared, int) and -len(dims := flow.untiled().dims) <= self._shared < len(dims):
            return self.model_copy(update={"shared": dims[self._shared]})
        is_alone = self._shared in OPTIONAL_DIMS and self._shared not in flow.dims
        return self.model_copy(update={"shared": None}) if is_alone else self

    def shared_axis(self, flow: Flow) -> int | None:
        """Return the place of that axis among the batch axes."""
        if self._shared is None:
            return None
        whole = flow.untiled()  # An index counts the input's axes.
        name = whole.dims[shared_axis(self._shared, whole.core, len(whole.axes), whole.dims)]
        place = [axis.name for axis in flow.batch].index(name)
        if flow.framing and place == flow.frame_axis:
            raise InputError("Frames do not hold the same chirps. Give shared another axis, such as receivers.")
        return place
