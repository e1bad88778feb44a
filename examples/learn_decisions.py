"""Train a network through a cone program, with and without smoothing.

The network predicts prices, and a linear program buys the cheapest item. The program's exact
solution is a vertex, so its derivative is 0 and nothing is learnt. `smoothing=` gives a point of
the central path instead, which moves with the prices.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import socjax as sj

jax.config.update("jax_enable_x64", True)
FEATURES, ITEMS = 3, 4

rng = np.random.default_rng(0)
features = rng.normal(size=(128, FEATURES))
prices = np.tanh(features @ rng.normal(size=(FEATURES, ITEMS)))

# The simplex, as Ax + s = b: the shares sum to 1 and are not negative.
A, b = np.vstack([np.ones(ITEMS), -np.eye(ITEMS)]), np.r_[1.0, np.zeros(ITEMS)]
cones = sj.Cones(zero=1, nonneg=ITEMS)
optimizer = optax.adamw(0.02)


def overspend(network, smoothing):
    predicted = jax.vmap(network)(features)
    shares = sj.solve_batch(sj.ConeProgram(None, predicted, A, b, cones), smoothing=smoothing).x
    return jnp.mean((shares * prices).sum(1) - prices.min(1))


@eqx.filter_jit
def improve(network, state, smoothing):
    loss, gradient = eqx.filter_value_and_grad(overspend)(network, smoothing)
    updates, state = optimizer.update(gradient, state, eqx.filter(network, eqx.is_array))
    return eqx.apply_updates(network, updates), state, loss


def train(smoothing):
    """The overspend of the exact decisions after each step."""
    network = eqx.nn.MLP(FEATURES, ITEMS, 16, 1, key=jax.random.key(0))
    state, losses = optimizer.init(eqx.filter(network, eqx.is_array)), []
    for _ in range(100):
        network, state, _ = improve(network, state, jnp.array(smoothing))
        losses.append(improve(network, state, jnp.array(0.0))[2])
    return losses


exact, smoothed = train(0.0), train(0.3)
print(f"overspend: {exact[-1]:.3f} without smoothing, {smoothed[-1]:.3f} with it")
assert exact[-1] > 0.8 * exact[0] and smoothed[-1] < 0.1 * exact[0]

figure, axes = plt.subplots(layout="constrained")
axes.plot(exact, label="trained with smoothing = 0")
axes.plot(smoothed, label="trained with smoothing = 0.3")
axes.set(xlabel="training step", ylabel="mean overspend of the exact decision")
axes.legend()
figure.savefig("learn_decisions.png")
