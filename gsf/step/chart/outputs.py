"""The edge of a step that no measurement follows: `propagate`, and the density of z."""

from gsf.base.angles import narrowed
from gsf.base.chart import Chart, in_one_chart
from gsf.base.quaternions import Named, quaternions_in
from gsf.base.stack import Stack
from gsf.base.unknown import evened
from gsf.step.chart.edge import Edge
from gsf.step.model.binding import StepModel
from gsf.step.settings import Settings


class LastEdge(Edge):
    """An edge whose outputs have the quaternions that are `named`, among a number still unknown."""

    __slots__ = ("named",)

    def __init__(self, settings: Settings, before: Chart | None, named: Named) -> None:
        super().__init__(settings, before)
        self.named = named

    def aimed(self, model: StepModel, stack: Stack) -> StepModel:
        """Bind a model. The first one sets the outputs' chart."""
        if self.named:
            name = "z, by the size of R," if model.call.name == "h" else "what g returns"
            self.outputs = quaternions_in(self.named, model.width + len(self.named), name)
        model = self.bind(model)
        if self.named and self.references is None:
            self.centre_on(model, stack)
        return model


def last_edge(prior: Stack, settings: Settings, named: Named) -> tuple[Stack, LastEdge]:
    """Return a user's mixture as a step can take it, and the edge."""
    prior = in_one_chart(prior)
    if (chart := prior.chart) is not None:
        prior = evened(prior, settings.splitter is not None)
    return narrowed(prior.weighted()), LastEdge(settings, chart, named)
