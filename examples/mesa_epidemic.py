"""
Mesa: an epidemic among moving agents
=====================================

People wander over a grid, and the ill infect those who share their cell. From the daily counts of
the ill and the recovered, we estimate the chances of infection per meeting and of recovery per day.
The counts are simulated here, with chances of 0.3 and 0.15.

A Mesa model takes ``rng`` as it is, and seeds both ``self.rng`` and ``self.random`` from it. The
simulator returns the data collector's table.
"""

import matplotlib.pyplot as plt
import mesa
from mesa.discrete_space import CellAgent, OrthogonalMooreGrid

from skqle import QuasiLikelihoodEstimator, Simulator


class Person(CellAgent):
    def __init__(self, model, cell):
        super().__init__(model)
        self.cell = cell
        self.state = "healthy"

    def step(self):
        self.cell = self.cell.neighborhood.select_random_cell()
        if self.state == "ill":
            for other in self.cell.agents:
                if other.state == "healthy" and self.random.random() < self.model.infection:
                    other.state = "ill"
            if self.random.random() < self.model.recovery:
                self.state = "recovered"


class Epidemic(mesa.Model):
    def __init__(self, infection, recovery, n=150, rng=None):
        super().__init__(rng=rng)
        self.infection, self.recovery = infection, recovery
        self.grid = OrthogonalMooreGrid((10, 10), torus=True, random=self.random)
        Person.create_agents(self, n, self.random.choices(self.grid.all_cells.cells, k=n))
        self.agents.select(at_most=10).set("state", "ill")
        self.datacollector = mesa.DataCollector(
            model_reporters={
                "ill": lambda m: m.agents.get("state").count("ill"),
                "recovered": lambda m: m.agents.get("state").count("recovered"),
            }
        )

    def step(self):
        self.agents.shuffle_do("step")
        self.datacollector.collect(self)


def run(infection, recovery, rng):
    model = Epidemic(infection, recovery, rng=rng)
    for _ in range(20):
        model.step()
    return model.datacollector.get_model_vars_dataframe()


def statistics(days):
    ever_ill = days.ill + days.recovered
    return {
        "early_cases": ever_ill.iloc[7],
        "all_cases": ever_ill.iloc[-1],
        "days_ill_per_case": days.ill.sum() / ever_ill.iloc[-1],
    }


observed = run(infection=0.3, recovery=0.15, rng=1)

estimator = QuasiLikelihoodEstimator(
    Simulator(run, keywords=True),
    {"infection": (0.05, 0.9), "recovery": (0.03, 0.5)},
    statistics=statistics,
    max_simulations=300,
    random_state=0,
)
results = estimator.fit(observed).results_
print(results.summary())

# %%
# The fit saw only three numbers. If the model is right, the whole observed curve stays in the band
# 95% of the time.

check = results.predictive_check(lambda days: days.ill, n_draws=99)
check.plot().set(xlabel="day", ylabel="people ill", xticks=range(0, 20, 2))
plt.show()
