"""Define the base of the steps that can search all items along one batch axis together."""

from typing import Any, Self

from frft_dask.arrays.arguments import shared_axis
from frft_dask.common.errors import InputError
from frft_dask.workflow.dataflow.flow import OPTIONAL_DIMS, Flow
from frft_dask.workflow.steps.step import Step


class SharingStep(Step):
    """A sharing step has the option `shared`: the name or the index of an axis whose items are searched together."""

    @property
    def _shared(self) -> Any:
        return dict(self)["shared"]

    def for_member(self, flow: Flow, budget: int) -> Self:
        """Replace an index in `shared` by the axis's name, or drop a channel or colour axis that the member lacks."""
        if isinstance(self._shared, int):
            dims = flow.untiled().dims
            if -len(dims) <= self._shared < len(dims):
                return self.model_copy(update={"shared": dims[self._shared]})
        if self._shared in OPTIONAL_DIMS and self._shared not in flow.dims:
            return self.model_copy(update={"shared": None})
        return self

    def shared_axis(self, flow: Flow) -> int | None:
        """Return the index of the shared axis among the batch axes, or None if no axis is shared."""
        if self._shared is None:
            return None
        untiled = flow.untiled()  # An index counts the input's axes.
        name = untiled.dims[shared_axis(self._shared, untiled.core, len(untiled.axes), untiled.dims)]
        batch_axis = [axis.name for axis in flow.batch].index(name)
        if flow.framing and batch_axis == flow.frame_axis:
            raise InputError(
                "shared cannot be the axis of frames, which hold different chirps. "
                "Give shared another axis, such as receivers."
            )
        return batch_axis
