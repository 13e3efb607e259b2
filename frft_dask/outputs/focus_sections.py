"""Make the page's sections about an item that a sweep or `best_order` has brought into focus."""

from dataclasses import dataclass

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.optics import propagation
from frft_dask.outputs import plots
from frft_dask.outputs.plots import ItemScale, ScaledItem, Section
from frft_dask.sweeps import best_order
from frft_dask.sweeps.image_peaks import ImageSearch
from frft_dask.transforms import apply
from frft_dask.transforms.catalogue import Method
from frft_dask.workflow.dataflow.flow import Flow
from frft_dask.workflow.steps.best_order import FindBestOrder
from frft_dask.workflow.steps.sweep import Sweep


@dataclass(frozen=True)
class FocusedItem:
    """This holds an item with the order, and any distance, at which a step found it to be in focus.

    `shared_items` are the items that were searched together with it, itself among them.
    """

    step: FindBestOrder | Sweep
    flow: Flow
    item: ScaledItem
    shared_items: Array
    order: Array
    distance: float | None

    def sections(self) -> list[Section]:
        """Return the sharpness curve if the step was `best_order`, and the item in focus if it has an order."""
        sections = []
        if isinstance(self.step, FindBestOrder):
            sections.append(self._sharpness(self.step))
        if np.isfinite(self.order).all():
            sections.append(self._before_and_after())
        return sections

    def _sharpness(self, step: FindBestOrder) -> Section:
        rank = len(self.flow.core)
        search = step.search(self.flow)
        items = best_order.normalise_looks(self.shared_items[None], rank)
        curves = [best_order.curve(items, axis, search) for axis in range(rank)]
        lines = []
        for curve, order in zip(curves, self.order, strict=True):
            # The top lies between two steps of the grid, and may stand far above both.
            orders = np.append(curve.orders, order)
            values = np.append(curve.sharpness[0], curve.highest)
            lines.append((orders, values / max(np.median(curve.sharpness), 1e-300), order))
        caption = "" if np.isfinite(self.order).all() else "It is highest at an end of the range, so there is no order."
        return Section.from_figure(
            "Sharpness against the order", caption, plots.plot_sharpness(lines, self.flow.item_dims)
        )

    def _magnitudes_at(self, values: Array, orders: Array) -> Array:
        """Return the magnitudes of the transform of `values`, along their last axes, at those orders."""
        axes = range(values.ndim - len(orders), values.ndim)
        finite = np.nan_to_num(values, posinf=0, neginf=0)
        return np.abs(apply.transform(finite, orders.tolist(), axes, Method("shear")))

    def _before_and_after(self) -> Section:
        title = "Before and after focusing"
        pixels = ItemScale((1.0, 1.0), None)
        order_text = ", ".join(f"{order:.4f}" for order in self.order)
        search = self.step.search(self.flow)
        if isinstance(search, ImageSearch) and search.distances is not None and self.distance is not None:
            optics = propagation.Optics(search.wavelength or 0, search.spacing, "angular")
            field = np.abs(propagation.propagated(np.nan_to_num(self.item.values), self.distance, optics))
            titles = ["as recorded", f"at the distance {self.distance:.5g} {self.item.scale.unit or ''}"]
            items = [self.item, self.item._replace(values=field)]
            figure = plots.plot_before_and_after(items, titles, same_scale=False, marks=np.empty((0, 3)))
            return Section.from_figure(title, "At the distance of its highest peak.", figure)
        if self.flow.images:
            after = ScaledItem(self._magnitudes_at(self.item.values, self.order), pixels)
            return Section.from_figure(
                title, "", plots.plot_focused_image(self.item, after, f"at the orders {order_text} (dB)")
            )
        if len(self.shared_items) > 1:
            magnitudes = [self._magnitudes_at(self.shared_items, orders) for orders in (np.ones(1), self.order)]
            figure = plots.plot_focused_lines(magnitudes, ["at order 1", f"at order {order_text}"])
            return Section.from_figure(title, "The signals that share this order, on one scale.", figure)
        figure = plots.plot_focused_signal(
            self.item, self._magnitudes_at(self.item.values, self.order), f"at order {order_text}"
        )
        return Section.from_figure(title, "", figure)
