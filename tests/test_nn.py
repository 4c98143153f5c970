"""The graph layer, against APPNP and against the game that it stands for."""

import copy
import pickle

import pytest
import torch
from games import assert_all_close, assert_close, noise, through_a_file

import torchgne as gne
from torchgne.nn import GNEConv


def untidy_graph(seed=0, size=9, count=30, channels=3):
    """Directed, with self-loops and repeated edges. The last node is isolated."""
    generator = torch.Generator().manual_seed(seed)
    edge_index = torch.randint(size - 1, (2, count), generator=generator)
    edge_index[:, :4] = torch.tensor([[0, 0, 2, 2], [1, 1, 2, 2]])
    return noise((size, channels), seed), edge_index, noise((count,), seed + 1).exp()


def normalized(edge_index, weights, size):
    A = torch.eye(size, dtype=torch.float64)
    for (source, target), weight in zip(edge_index.T.tolist(), weights, strict=True):
        A[target, source] = weight + (0 if source == target else A[target, source])
    scale = A.sum(1).rsqrt()
    return scale[:, None] * A * scale


@pytest.mark.parametrize("options", [{}, {"temperature": 0.3}, {"sweeps": 200}])
def test_watching_everyone_is_personalized_pagerank(options):
    x, edge_index, weights = untidy_graph()
    inputs = (x.relu().requires_grad_(), weights.requires_grad_())
    A = normalized(edge_index, weights, len(x))
    expected = torch.linalg.solve(torch.eye(len(x)) - 0.75 * A, 0.25 * inputs[0])
    found = GNEConv(0.75, 1.0, **options)(inputs[0], edge_index, weights)
    assert_close(found, expected, atol=1e-8)
    slopes = [torch.autograd.grad((u * noise(u.shape)).sum(), inputs) for u in (found, expected)]
    for ours, theirs in zip(*slopes, strict=True):
        assert_close(ours, theirs, atol=1e-7)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_it_agrees_with_pytorch_geometric(weighted):
    layers = pytest.importorskip("torch_geometric.nn")
    inputs = untidy_graph()[: 2 + weighted]
    assert_close(GNEConv(watch=1)(*inputs), layers.APPNP(300, 0.1)(*inputs), atol=1e-6)


@pytest.mark.parametrize("watch", [0.0, 0.5])
@pytest.mark.parametrize("temperature", [0.0, 0.3])
def test_each_channel_is_the_game_whose_default_is_the_input(watch, temperature):
    x, edge_index, weights = untidy_graph()
    A = normalized(edge_index, weights, len(x))
    W = 0.9 * (A - A.diag().diag())
    game = gne.Game(W + (1 - 0.9 * A.diag()).diag(), 0.1 * x.T, default=x.T, signed=True)
    eq = gne.solve(game, beta=watch * (W > 0).sum(1), temperature=temperature)
    conv = GNEConv(0.9, watch, temperature)
    u, (edges, attention) = conv(x, edge_index, weights, return_attention_weights=True)
    m = eq.m + torch.eye(len(x))
    assert edges is edge_index
    assert_close(u, eq.u.T, atol=1e-7)
    assert_close(attention, m[:, edge_index[1], edge_index[0]].T, atol=1e-6)
    seen = m * u.T[:, None] + (1 - m) * x.T[:, None]
    assert_close(u, 0.1 * x + 0.9 * (A * seen).sum(-1).T, atol=1e-7)
    assert_close(u[-1], x[-1])


@pytest.mark.parametrize("learned", [False, True])
def test_every_derivative_agrees_with_finite_differences(learned):
    x, edge_index, weights = untidy_graph(size=5, count=10, channels=2)
    conv = GNEConv(*map(torch.tensor, (0.5, 0.5, 0.5)))

    def output(x, weights, settings):
        state = dict(zip(("coupling", "watch", "temperature"), settings, strict=True))
        return torch.func.functional_call(conv, state, (x, edge_index, weights))

    settings = torch.tensor([0.6, 0.4, 0.5], dtype=torch.float64, requires_grad=learned)
    inputs = (x.requires_grad_(), weights.requires_grad_(learned), settings)
    loose = {"eps": 1e-5, "atol": 1e-3, "fast_mode": True}
    assert torch.autograd.gradcheck(output, inputs, check_forward_ad=True, **loose)
    assert torch.autograd.gradgradcheck(output, inputs, **loose)
    by_func = torch.func.grad(lambda x: output(x, weights, settings).sum())(x)
    assert_close(by_func, torch.autograd.grad(output(*inputs).sum(), x)[0], 1e-6)


def test_graphs_side_by_side_and_leading_dimensions_do_not_mix():
    conv, (x, edges, weights), (y, more, others) = GNEConv(), untidy_graph(), untidy_graph(1, 5)
    both = conv(torch.cat([x, y]), torch.cat([edges, more + 9], 1), torch.cat([weights, others]))
    assert_close(both, torch.cat([conv(x, edges, weights), conv(y, more, others)]), atol=1e-7)
    stack, alone = torch.stack([x, x.cos()]), [conv(x, edges), conv(x.cos(), edges)]
    assert_all_close(conv(stack, edges), alone, 1e-6)
    assert_all_close(torch.vmap(lambda x: conv(x, edges))(stack), alone, 1e-6)


@pytest.mark.parametrize("size", [0, 1, 3])
def test_a_graph_without_edges_changes_nothing(size):
    x = noise((size, 2))
    assert_close(GNEConv()(x, torch.zeros(2, 0, dtype=torch.long)), x)


def test_a_changed_graph_is_never_mistaken_for_the_last():
    x, edge_index, weights = untidy_graph(7)
    conv = GNEConv(0.5, 1.0)
    with torch.inference_mode():
        conv(x, edge_index.clone())
    for source in range(6):
        edge_index.numpy()[0, -1] = source  # PyTorch does not see this.
        A = normalized(edge_index, weights, len(x))
        found = conv(x, edge_index, weights.clone().requires_grad_())
        assert_close(found, torch.linalg.solve(2 * torch.eye(len(x)) - A, x), atol=1e-8)
    assert conv(torch.cat([x, x]), edge_index).shape == (18, 3)


def test_its_settings_are_its_state():
    x, edge_index, _ = untidy_graph()
    conv = GNEConv(0.7, torch.nn.Parameter(torch.tensor(0.3)), 0.2)
    conv.temperature = 0.1
    fresh = GNEConv(watch=torch.nn.Parameter(torch.tensor(0.9)))
    fresh.load_state_dict(through_a_file(conv.state_dict()))
    for other in (fresh.double(), copy.deepcopy(conv), pickle.loads(pickle.dumps(conv))):
        assert torch.equal(other(x, edge_index), conv(x, edge_index))
    assert fresh.watch.dtype == torch.float64
    assert repr(fresh) == "GNEConv(coupling=0.7, temperature=0.1)"


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_output_has_the_type_of_the_input(dtype):
    x, edge_index, _ = untidy_graph()
    with torch.autocast("cpu"):
        found = GNEConv()(x.to(dtype), edge_index.int())
    assert found.dtype == dtype
    expected = GNEConv()(x.to(dtype).double(), edge_index)
    assert_close(found.double(), expected, atol=20 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, e, w: (x[:, 0], e), "x must have shape"),
        (lambda x, e, w: (x.long(), e), "x must be a dense tensor of floating"),
        (lambda x, e, w: (x / 0, e), r"x must be finite, but is -?inf at \[0, 0\]"),
        (lambda x, e, w: (x, e.T), r"edge_index must have shape \[2, E\]"),
        (lambda x, e, w: (x, e.float()), "integer"),
        (lambda x, e, w: (x, e - 1), r"edge_index\[0, 0\] is -1"),
        (lambda x, e, w: (x, e, w[1:]), r"edge_weight must be a tensor of shape \[30\]"),
        (lambda x, e, w: (x, e, -w), "edge_weight must be zero or more"),
    ],
)
def test_wrong_input_is_named(change, message):
    with pytest.raises(gne.GameError, match=message):
        GNEConv()(*change(*untidy_graph()))


@pytest.mark.parametrize(
    ("name", "value"), [("coupling", 1), ("watch", 1.5), ("temperature", -1.0), ("sweeps", 0)]
)
def test_a_wrong_setting_is_named_whenever_it_is_set(name, value):
    with pytest.raises(gne.GameError, match=name):
        GNEConv(**{name: value})
    setattr(conv := GNEConv(), name, value)
    with pytest.raises(gne.GameError, match=name):
        conv(*untidy_graph())
