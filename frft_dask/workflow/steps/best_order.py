"""Define the step `best_order`."""

from typing import Annotated, Any, ClassVar

from pydantic import Discriminator, Tag

from frft_dask.common.dtypes import Array, complex_dtype
from frft_dask.sweeps import best_order
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.language.validation import AxisName, Name, Number, Positive, by_form
from frft_dask.workflow.steps.sharing import SharingStep
from frft_dask.workflow.steps.tables import SpacingOption, field_units, sample_spacing, table_outputs, write_table

# The search holds this many complex copies of its items: normalised, as lines in two domains, and temporary ones.
_COPIES = 6
_WORKSPACE_BYTES = 512  # Each sample of a line takes this in the kernels' two tiles of twice its length.
_LONGEST_IN_A_WORKSPACE = 1 << 15

Range = tuple[Number, Number]


def _range_or_pair(value: Any) -> str:
    """Return the tag by which `orders` is validated: one range, or a pair of ranges."""
    is_nested = by_form(value) == "<list>" and value and by_form(value[0]) == "<list>"
    return "<pair>" if is_nested else "<range>"


Ranges = Annotated[
    Annotated[Range, Tag("<range>")] | Annotated[tuple[Range, Range], Tag("<pair>")], Discriminator(_range_or_pair)
]


class FindBestOrder(SharingStep):
    """This step writes the order at which each signal or image is sharpest, and passes on its input."""

    keeps_data: ClassVar[bool] = True

    name: Name = "best_order"
    """The name of the table that the step writes."""
    orders: Ranges = (0.5, 1.5)
    """The range of orders to search, [low, high]. For images there may be one range for each axis."""
    shared: AxisName | None = None
    """A batch axis, such as range lines, along which all signals or images get the same order."""
    sample_rate: Positive | None = None
    """The sample rate in Hz, which overrides the input's for this step."""
    spacing: SpacingOption | None = None
    """The size of a pixel, as one number or [dy, dx]. It overrides the input's for this step."""

    def label(self) -> str:
        return "best_order"

    def gives_orders(self) -> str:
        return self.name

    def search(self, flow: Flow) -> best_order.OrderSearch:
        """Return the checked settings of the search for the items of `flow`."""
        steps = sample_spacing(flow, self.sample_rate, self.spacing)
        return best_order.OrderSearch.checked(self.orders, flow.item_shape, steps)

    def declare(self, flow: Flow) -> Needs:
        search = self.search(flow)
        shared = self.shared_axis(flow)
        outputs = table_outputs(self.name, search.record, flow, (), field_units(flow, self.sample_rate, self.spacing))
        complex_bytes = flow.samples * complex_dtype(flow.dtype).itemsize
        items_together = 1 if shared is None else flow.batch[shared].size
        transforms = sum(len(search.grid(axis)) for axis in range(len(flow.core)))
        return Needs(
            flow.with_orders(self.name),
            outputs,
            cost=transforms,
            item_bytes=0 if flow.with_window() is flow else 2 * complex_bytes,
            tile_bytes=_COPIES * complex_bytes + 32 * transforms,
            tile_items=max(items_together, best_order.PIECE_SAMPLES // flow.samples),
            scratch_bytes=(2 << 20) + _WORKSPACE_BYTES * min(max(flow.item_shape), _LONGEST_IN_A_WORKSPACE),
            plan_bytes=200 * sum(flow.item_shape),
            fft_work=transforms * flow.samples,
            scipy_ffts=True,
            whole=() if shared is None else (shared,),
        )

    def apply(self, block: Block, flow: Flow) -> Array:
        search = self.search(flow)
        records = best_order.best_orders(block.windowed(flow), flow.item_axes, search, self.shared_axis(flow))
        write_table(block, flow, self.name, records, search.steps)
        return block.data
