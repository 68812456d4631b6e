"""
SimPy: a call centre whose callers hang up
==========================================

Three agents answer the phone, and a caller who has to wait too long hangs up. The switchboard logs
how long each caller waited and whether they got through, but not how long they talked. From a log
of 12 hours we estimate the calls per minute, the mean length of a call and the callers' mean
patience. The log is simulated here, with 0.8 calls a minute, 4 minutes and 3 minutes.

The model seeds Python's ``random`` module, as SimPy's own examples do. That generator is shared by
threads, so for parallel runs use worker processes, which ``n_jobs`` does by default.
"""

import random
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import simpy

from skqle import QuasiLikelihoodEstimator, Simulator


def caller(env, agents, talk_time, patience, log):
    arrival = env.now
    with agents.request() as request:
        outcome = yield request | env.timeout(random.expovariate(1 / patience))
        log.append({"wait": env.now - arrival, "answered": request in outcome})
        if request in outcome:
            yield env.timeout(random.expovariate(1 / talk_time))


def source(env, agents, call_rate, talk_time, patience, log):
    while True:
        yield env.timeout(random.expovariate(call_rate))
        env.process(caller(env, agents, talk_time, patience, log))


def call_centre(call_rate, talk_time, patience, seed, n_agents=3):
    random.seed(seed)
    env, log = simpy.Environment(), []
    agents = simpy.Resource(env, capacity=n_agents)
    env.process(source(env, agents, call_rate, talk_time, patience, log))
    env.run(until=12 * 60)
    return pd.DataFrame(log)


def statistics(log):
    return {
        "calls": len(log),
        "queued": (log.wait > 0).mean(),
        "hung_up": 1 - log.answered.mean(),
        "mean_wait": log.wait.mean(),
    }


observed = call_centre(call_rate=0.8, talk_time=4, patience=3, seed=1)

bounds = {"call_rate": (0.3, 1.5), "talk_time": (1, 10), "patience": (0.5, 15)}
estimator = QuasiLikelihoodEstimator(
    Simulator(call_centre, keywords=True, seed="seed"),
    bounds,
    statistics=statistics,
    log_scale=list(bounds),
    max_simulations=300,
    random_state=0,
)
results = estimator.fit(observed).results_
print(results.summary())

# %%
# How many agents would keep the lost calls under 5%? Each simulated day has its own draw of the
# parameters, so the boxes hold both their uncertainty and the luck of the day.

lost = {}
for n_agents in (3, 4, 5, 6):
    staffed = Simulator(partial(call_centre, n_agents=n_agents), keywords=True, seed="seed")
    logs = results.simulate(40, simulator=staffed)
    lost[n_agents] = [100 * np.mean(~log.answered) for log in logs]

figure, ax = plt.subplots(layout="constrained")
ax.boxplot(list(lost.values()), tick_labels=list(lost), label="median, boxed by the quartiles")
ax.axhline(5, color="C3", linestyle="--", label="the goal of 5%")
ax.set(xlabel="agents", ylabel="callers who hang up in 12 hours (%)", ylim=(0, None))
ax.legend()
plt.show()
