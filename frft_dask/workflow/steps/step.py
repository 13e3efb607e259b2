"""Define `Step`, the interface through which a workflow checks, plans and runs each of its steps."""

import re
from pathlib import Path
from typing import Any, ClassVar, Self

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.storage.sources.source import Source
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.language.validation import Model


class Step(Model):
    """A step is one entry in a workflow's list of steps. Its pydantic fields are its YAML keys.

    Before any data is read, `prepared` loads what the step needs and `declare` states its outputs and its memory. A
    worker then calls `apply` on each block of items. In all of them, `flow` describes the data that reaches the step.
    Steps are frozen, so a method that would change one returns a copy.
    """

    # Raise a step's revision with any change to the values or arrays that it gives, beyond rounding.
    revision: ClassVar[int] = 1
    is_user_defined: ClassVar[bool] = False  # True if the step runs a function that a user has registered.
    keeps_data: ClassVar[bool] = False  # True if the step passes on its input unchanged.
    is_pointwise: ClassVar[bool] = False  # True if it treats each sample alone, and so accepts any part of an item.

    def takes_tiles(self) -> bool:
        """Tell whether the step works on tiles, if the input has any. Images stay whole until a step does."""
        return not self.is_pointwise

    def label(self) -> str:
        """Return the name that a plan shows for the step. By default it is the class's name in snake case."""
        return re.sub(r"(?<=.)([A-Z])", r"_\1", type(self).__name__).lower()

    def gives_orders(self) -> str | None:
        """Return the name of the table that the step writes, if that table has an order for each item."""
        return None

    def takes_orders(self) -> str | None:
        """Return the name of the earlier table whose orders the step uses, if there is one."""
        return None

    def prepared(self, folder: Path, flow: Flow, budget: int) -> "Step":
        """Return the step ready for `declare`, with its files loaded and its options resolved for `flow`.

        Relative paths start from `folder`, and the preparation may use up to `budget` bytes.
        """
        return self.with_files(folder)

    def for_member(self, flow: Flow, budget: int) -> "Step":
        """Return a prepared step adapted to the member of a collection that `flow` describes.

        A step is prepared once, on one member, and the others may have other shapes, types or dimensions. Adapting it
        may use up to `budget` bytes.
        """
        return self

    def as_stored(self) -> dict[str, Any]:
        """Return the step's options under their YAML keys, as the result's copy of the workflow holds them."""
        return self.model_dump(by_alias=True)

    def with_files(self, folder: Path) -> Self:
        """Return the step with the files that it names read, and their paths made absolute from `folder`."""
        return self

    def content_digests(self) -> dict[str, Any]:
        """Return a digest of the content of each file that the step names, by the option that names it.

        A resumed run compares the digest instead of the path, so the file may move.
        """
        return {}

    def auxiliary_arrays(self) -> dict[str, Source]:
        """Return the files and stores that the step reads parts of, by the names that it passes to `Block.fetch`."""
        return {}

    def without_arrays(self) -> Self:
        """Return the step as it is sent to the workers: without the arrays that it fetches there part by part."""
        return self

    def regions_read(self, flow: Flow, box: Box) -> dict[str, Box]:
        """Return the region that the step fetches of each other array, by name, to process the items in `box`."""
        return {}

    def changes_since(self, earlier: dict[str, Any]) -> list[str]:
        """Return a line for each thing besides the options that affects the result and has changed.

        `earlier` is what `surroundings` returned in the run that is to be resumed.
        """
        return []

    def external_state(self) -> dict[str, Any]:
        """Return what affects the step's result besides its options. A result stores it for `changes_since`."""
        return {}

    def declare(self, flow: Flow) -> Needs:
        """Return what the step passes on, which arrays it writes, and how much memory and work it needs.

        It reads no data, and raises InputError if the step does not suit `flow`.
        """
        raise NotImplementedError

    def apply(self, block: Block, flow: Flow) -> Array:
        """Process one block: write the step's outputs to `block.sink`, and return the data for the next step."""
        raise NotImplementedError
