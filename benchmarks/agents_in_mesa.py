"""The large models of JuliaDynamics/ABMFrameworksComparison in Mesa 3. Each function sets one up, and runs it."""

from __future__ import annotations

import numpy as np
from mesa import Agent, Model
from mesa.discrete_space import Cell, CellAgent, OrthogonalMooreGrid
from mesa.experimental.continuous_space import ContinuousSpace, ContinuousSpaceAgent
from mesa.space import SingleGrid


class Resident(Agent):
    def __init__(self, model: Schelling, group: int) -> None:
        super().__init__(model)
        self.group, self.happy = group, False

    def step(self) -> None:
        model, alike = self.model, 0
        for other in model.grid.iter_neighbors(self.pos, moore=True, radius=model.radius):
            if other.group == self.group:
                alike += 1
        self.happy = alike >= model.wanted
        if not self.happy:
            model.grid.move_to_empty(self)


class Schelling(Model):
    def __init__(self, seed: int, side: int = 100, agents: int = 8000, radius: int = 2, wanted: int = 8) -> None:
        super().__init__(seed=seed)
        self.grid, self.radius, self.wanted = SingleGrid(side, side, torus=False), radius, wanted
        for number, cell in enumerate(self.random.sample(range(side * side), agents)):
            self.grid.place_agent(Resident(self, number % 2), divmod(cell, side))

    def step(self) -> None:
        self.agents.shuffle_do("step")


def schelling(seed: int, steps: int) -> dict[str, float]:
    model = Schelling(seed)
    for _ in range(steps):
        model.step()
    return {"unhappy": sum(not agent.happy for agent in model.agents)}


class Bird(ContinuousSpaceAgent):
    vision, speed, separation, cohere, separate, match = 15, 1, 1, 0.03, 0.015, 0.05

    def __init__(self, model: Flock) -> None:
        super().__init__(model.space, model)
        self.position, self.velocity = model.rng.random(2) * model.space.size, model.rng.uniform(-1, 1, 2)

    def step(self) -> None:
        others, distances = self.get_neighbors_in_radius(self.vision)
        if others:
            offsets = self.space.calculate_difference_vector(self.position, agents=others)
            pull = (self.cohere - self.separate * (distances < self.separation)) @ offsets
            wish = self.velocity + (pull + self.match * np.array([o.velocity for o in others]).sum(0)) / len(others)
            self.velocity = wish / np.hypot(*wish)
        self.position += self.speed * self.velocity


class Flock(Model):
    def __init__(self, seed: int, side: int = 150, birds: int = 400) -> None:
        super().__init__(seed=seed)
        self.space = ContinuousSpace([[0, side], [0, side]], torus=True, random=self.random, n_agents=birds)
        Bird.create_agents(self, birds)

    def step(self) -> None:
        self.agents.shuffle_do("step")


def flocking(seed: int, steps: int) -> dict[str, float]:
    model = Flock(seed)
    for _ in range(steps):
        model.step()
    return {"order": np.hypot(*np.mean([bird.velocity for bird in model.agents], axis=0))}


class Animal(CellAgent):
    gain: int
    fertility: float

    def __init__(self, model: Pasture, cell: Cell, energy: float) -> None:
        super().__init__(model)
        self.cell, self.energy = cell, energy

    def eats(self) -> bool:
        raise NotImplementedError

    def step(self) -> None:
        self.cell = self.cell.neighborhood.select_random_cell()
        self.energy += self.gain * self.eats() - 1
        if self.energy < 0:
            self.remove()
        elif self.random.random() < self.fertility:
            self.energy /= 2
            type(self)(self.model, self.cell, self.energy)


class Sheep(Animal):
    gain, fertility = 5, 0.4

    def eats(self) -> bool:
        countdown, at = self.model.countdown, self.cell.coordinate
        if countdown[at]:
            return False
        countdown[at] = self.model.regrowth
        return True


class Wolf(Animal):
    gain, fertility = 13, 0.2

    def eats(self) -> bool:
        if prey := [other for other in self.cell.agents if isinstance(other, Sheep)]:
            self.random.choice(prey).remove()
        return bool(prey)


class Pasture(Model):
    """The grass is an array, which is faster than an agent for each patch."""

    def __init__(self, seed: int, side: int = 100, sheep: int = 1000, wolves: int = 500, regrowth: int = 10) -> None:
        super().__init__(seed=seed)
        self.grid, self.regrowth = OrthogonalMooreGrid((side, side), random=self.random), regrowth
        self.countdown = self.rng.integers(1, regrowth + 1, (side, side)) * (self.rng.random((side, side)) < 0.5)
        for kind, count in ((Sheep, sheep), (Wolf, wolves)):
            for cell in self.random.choices(self.grid.all_cells.cells, k=count):
                kind(self, cell, self.random.uniform(1, 2 * kind.gain))

    def step(self) -> None:
        self.agents_by_type[Sheep].shuffle_do("step")
        self.agents_by_type[Wolf].shuffle_do("step")
        self.countdown -= self.countdown > 0


def wolf_sheep(seed: int, steps: int) -> dict[str, float]:
    model = Pasture(seed)
    for _ in range(steps):
        model.step()
    return {"sheep": len(model.agents_by_type[Sheep]), "wolves": len(model.agents_by_type[Wolf])}
