import numpy as np
import pytest
import torch

from orchestrator.model import device
from orchestrator.strategies.networks import Bnn, Mlp
from orchestrator.strategies.surrogates import Architecture

X = np.random.default_rng(0).random((100, 2))
Y = np.sin(4 * X[:, 0]) * X[:, 1]


@pytest.mark.parametrize("activation", ["tanh", "relu", "elu-ln"])
def test_each_activation_learns_a_curved_surface(activation):
    fitted = Mlp(X, Y, np.random.default_rng(0), Architecture((16, 16), activation, 200, learning_rate=0.01))
    assert np.std(fitted.mean(X) - Y) < 0.15 * Y.std()


def test_a_visible_gpu_is_left_alone_unless_it_was_reserved(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert Mlp(X, Y, np.random.default_rng(0), Architecture(epochs=1))._device.type == "cpu"
    monkeypatch.setattr(device, "_reserved", True)
    assert device.device_name() == "cuda"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert device.device_name() == "cpu"


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_fit_neither_depends_on_nor_changes_the_caller_s_torch_settings(mode):
    def slopes():
        return Bnn(X, Y, np.random.default_rng(0), Architecture(epochs=20)).gradient(X)

    threads, expected = torch.get_num_threads(), slopes()
    with torch.random.fork_rng(), mode():
        torch.manual_seed(1)
        np.testing.assert_array_equal(slopes(), expected)
    assert torch.get_num_threads() == threads


def test_only_dropout_gives_uncertainty_and_torch_s_own_generator_is_left_alone():
    x = np.random.default_rng(0).random((600, 2))
    state = torch.get_rng_state()
    bnn, mlp = (kind(x, x[:, 0], np.random.default_rng(0), Architecture(epochs=30)) for kind in (Bnn, Mlp))
    assert (bnn.predict(x)[1] > 0).all()
    assert (mlp.predict(x)[1] == 0).all()
    assert torch.equal(state, torch.get_rng_state())
