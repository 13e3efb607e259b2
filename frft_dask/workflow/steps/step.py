"""What every step offers."""

from frft_dask.dtypes import Array
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.language.validation import Model


class Step(Model):
    def declare(self, flow: Flow) -> Needs:
        """What it passes on, writes and needs. Raises InputError where it does not suit the flow."""
        raise NotImplementedError

    def apply(self, block: Block, flow: Flow) -> Array:
        """Write its outputs to the block's sink, and return the data for the next step."""
        raise NotImplementedError
