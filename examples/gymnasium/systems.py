"""A policy that balances Gymnasium's CartPole. Needs `pip install gymnasium`."""

import gymnasium as gym
import numpy as np

GAINS = np.array([0.02, 0.08, 1.0, 0.2])  # for the cart's place and speed, and the pole's angle and spin


def policy(observation):
    return int(GAINS @ observation > 0)


def episode(scenario, seed, steps, noise):
    rng, angles = np.random.default_rng(seed), []
    with gym.make("CartPole-v1", max_episode_steps=steps) as env:
        observation, _ = env.reset(seed=seed)
        cart = env.unwrapped
        cart.length, cart.force_mag = scenario["length"] / 2, scenario["force"]
        cart.polemass_length = cart.masspole * cart.length
        cart.state[3] = scenario["spin"]
        terminated = truncated = False
        while not (terminated or truncated):
            observation, _, terminated, truncated, _ = env.step(policy(observation + rng.normal(0, noise, 4)))
            angles.append(abs(np.degrees(observation[2])))
    return {"max_tilt": max(angles)}
