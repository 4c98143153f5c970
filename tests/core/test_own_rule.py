"""A new attention rule is one class, and the solvers assume nothing about it."""

import pytest
import torch
from games import as_matrix, assert_all_close, build, noise, random_game

import torchgne as gne
from torchgne._core.attention.exact import ExactPrice
from torchgne._core.attention.rule import AttentionDerivatives, Choice, RowJacobian, Rule
from torchgne._core.options import Options
from torchgne._core.solving import solve_with_rule


class Saturating(Rule):
    """Each stake c gets the attention ``c / (c + level)``, whatever the others are."""

    def choose(self, c, terms, guess=None):
        m = c / (c + terms.level)
        return Choice((m * c).sum(-1, keepdim=True), terms.level, m)

    def attention(self, c, terms, choice):
        return choice.attention

    def sensitivity(self, c, terms, m, threshold):
        square, none = (c + terms.level).square(), torch.zeros_like(c)
        return AttentionDerivatives(RowJacobian(terms.level / square, none, none), -c / square)


def solve(rule, game, level, **options):
    return solve_with_rule(game, rule(1e-9), {"level": level}, None, Options(**options))


def derivatives(equilibrium):
    """The equilibrium, the gradient of a loss, and that gradient's derivative in one direction."""
    leaves = [x.requires_grad_() for x in random_game(0, 5, density=0.8)]
    u, m = equilibrium(*leaves)
    grads = torch.autograd.grad(u.square().sum() + m.square().sum(), leaves, create_graph=True)
    edges = leaves[0] > 0
    again = torch.autograd.grad(grads[1] @ noise(5), leaves)
    return u, m, grads[0] * edges, *grads[1:], again[0] * edges, *again[1:]


def test_it_solves_and_differentiates_under_the_default_backend(layout, method):
    def ours(R, r, level):
        eq = solve(Saturating, game := build(R, r, layout), level, method=method)
        return eq.u, as_matrix(game, eq.m)

    def iterated(R, r, level):
        u = r / R.diag()
        for _ in range(100):
            c = (R - R.diag().diag()) * u
            m = c / (c + level[:, None])
            u = (r + (m * c).sum(-1)) / R.diag()
        return u, m

    assert_all_close(derivatives(ours), derivatives(iterated), 1e-6)


def test_a_subclass_is_not_solved_by_the_kernel_of_its_parent():
    class Dearer(ExactPrice):
        def choose(self, c, terms, guess=None):
            return super().choose(c, terms._replace(level=1e9 * terms.level))

    R, r, alpha = random_game(0, 5)
    assert_all_close([solve(Dearer, gne.Game(R, r), alpha).u], [r / R.diag()], 1e-9)
    with pytest.raises(gne.GameError, match="Dearer has no kernel"):
        solve(Dearer, gne.Game(R, r), alpha, backend="numba")
