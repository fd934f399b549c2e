"""Users' threads and processes get the answers that each gets alone."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import make_problem
from threadpoolctl import threadpool_info, threadpool_limits

import reprolab
from reprolab.fem import Steady


@pytest.mark.xdist_group("lab")
@pytest.mark.parametrize("lanes", [True, False])
def test_threads_share_problems_and_surrogates_or_load_their_own(finished_lab, tmp_path, lanes):
    shared = make_problem(tmp_path, solver={"lanes": lanes})
    surrogate = reprolab.load_surrogate(finished_lab / "results" / "tiny")
    solve, network = shared.as_torch(), surrogate.as_torch()

    def work(seed):
        problem = shared if seed % 4 else reprolab.load_problem(tmp_path / "problem.yaml")
        m = problem.sample(6, seed)
        given = torch.tensor(m, requires_grad=True)
        (solve(given) - network(given)).square().sum().backward()
        return problem.solve(m), problem.correct(m, surrogate(m)).u, given.grad.numpy()

    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(work, range(12)))
    assert np.array_equal(together, list(map(work, range(12))))


@pytest.mark.xdist_group("lab")
def test_copies_of_a_surrogate_that_has_corrected(finished_lab):
    surrogate = reprolab.load_surrogate(finished_lab / "results" / "tiny")
    m, network = surrogate.problem.sample(2), surrogate.as_torch()
    u = surrogate.problem.correct(m, surrogate(m)).u
    for copied in (copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))):
        twin = copied(surrogate)
        assert np.array_equal(twin.problem.correct(m, twin(m)).u, u)
        assert torch.equal(copied(network)(m), network(m))


def test_blas_has_one_thread_inside_our_calls_alone(tmp_path, monkeypatch):
    def most_threads(*_):
        return max(one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas")

    problem, inside = make_problem(tmp_path), []
    monkeypatch.setattr(Steady, "solve", lambda _, m: inside.append(most_threads()) or m)
    with threadpool_limits(2, "blas"):
        problem.solve(np.ones(121))
        with pytest.raises(reprolab.InputError):
            problem.solve(np.ones(3))
        assert inside == [1] and most_threads() == 2
