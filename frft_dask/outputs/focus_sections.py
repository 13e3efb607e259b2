"""What the page shows of an item that a sweep or `best_order` has brought into focus."""

from dataclasses import dataclass

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.optics import propagation
from frft_dask.outputs import plots
from frft_dask.outputs.plots import Section, Shown, ShownScale
from frft_dask.sweeps import best_order
from frft_dask.sweeps.image_peaks import ImageSearch
from frft_dask.transforms import apply
from frft_dask.transforms.catalogue import Method
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.steps.best_order import FindBestOrder
from frft_dask.workflow.steps.sweep import Sweep


@dataclass(frozen=True)
class Focusing:
    """An item, and what a step found for it. `looks` are the items that were searched with it, itself among them."""

    step: FindBestOrder | Sweep
    flow: Flow
    item: Shown
    looks: Array
    order: Array
    distance: float | None

    def sections(self) -> list[Section]:
        found = [self._sharpness(self.step)] if isinstance(self.step, FindBestOrder) else []
        return [*found, self._before_and_after()] if np.isfinite(self.order).all() else found

    def _sharpness(self, step: FindBestOrder) -> Section:
        rank, search = len(self.flow.core), step.search(self.flow)
        items = best_order.prepared(self.looks[None], rank)
        curves = [best_order.curve(items, axis, search) for axis in range(rank)]
        lines = []
        for curve, order in zip(curves, self.order, strict=True):
            # The top lies between two steps of the grid, and may stand far above both.
            orders, values = np.append(curve.orders, order), np.append(curve.sharpness[0], curve.highest)
            lines.append((orders, values / max(np.median(curve.sharpness), 1e-300), order))
        caption = "" if np.isfinite(self.order).all() else "It is highest at an end of the range, so there is no order."
        return Section.of("Sharpness against the order", caption, plots.sharpness(lines, self.flow.item_dims))

    def _at(self, values: Array, orders: Array) -> Array:
        axes = range(values.ndim - len(orders), values.ndim)
        return np.abs(
            apply.transform(np.nan_to_num(values, posinf=0, neginf=0), orders.tolist(), axes, Method("shear"))
        )

    def _before_and_after(self) -> Section:
        title, pixels = "Before and after focusing", ShownScale((1.0, 1.0), None)
        words = ", ".join(f"{order:.4f}" for order in self.order)
        search = self.step.search(self.flow)
        if isinstance(search, ImageSearch) and search.distances is not None and self.distance is not None:
            optics = propagation.Optics(search.wavelength or 0, search.spacing, "angular")
            field = np.abs(propagation.propagated(np.nan_to_num(self.item.values), self.distance, optics))
            titles = ["as recorded", f"at the distance {self.distance:.5g} {self.item.scale.unit or ''}"]
            figure = plots.before_and_after(
                [self.item, self.item._replace(values=field)], titles, False, np.empty((0, 3))
            )
            return Section.of(title, "At the distance of its highest peak.", figure)
        if self.flow.images:
            after = Shown(self._at(self.item.values, self.order), pixels)
            return Section.of(title, "", plots.focused_image(self.item, after, f"at the orders {words} (dB)"))
        if len(self.looks) > 1:
            both = [self._at(self.looks, orders) for orders in (np.ones(1), self.order)]
            figure = plots.focused_lines(both, ["at order 1", f"at order {words}"])
            return Section.of(title, "The signals that share this order, on one scale.", figure)
        figure = plots.focused_signal(self.item, self._at(self.item.values, self.order), f"at order {words}")
        return Section.of(title, "", figure)
