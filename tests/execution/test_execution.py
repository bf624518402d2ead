import copy
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pandapower as pp
import pytest
from mortal import Mortal, doubled_but_for
from nets import LIBRARY, codes, estimate
from towns import assert_same, readings, town

import pandapower_impid as impid
from pandapower_impid.adapters.study import Study
from pandapower_impid.core.solve import solve
from pandapower_impid.execution import parts as execution
from pandapower_impid.execution import workers
from pandapower_impid.results.assemble import Assembly

SPAWN = multiprocessing.get_context("spawn")
ROOTS = [0, 10, 20, 30, 40]


@pytest.fixture(scope="module")
def case():
    net = town(len(ROOTS))
    return net, readings(net)


@pytest.fixture(scope="module")
def serial(case):
    return estimate(*case)


@pytest.fixture
def solved(monkeypatch):
    """The root buses of the feeders that this process solves."""
    roots = []
    monkeypatch.setattr(execution, "solve", lambda job: roots.append(job.feeder.root_bus) or solve(job))
    return roots


def assert_same_but_for_method(result, serial):
    result.method = serial.method
    assert_same(result, serial)


def test_dask_gives_the_serial_result(case, serial, client):
    assert_same(estimate(*case, executor=client), serial)


def test_a_dead_dask_worker_loses_nothing(case, serial, client, tmp_path):
    result = estimate(*case, executor=client, method=Mortal(root_bus=20, grave=str(tmp_path / "died")))
    assert (tmp_path / "died").exists()
    assert_same_but_for_method(result, serial)


def test_a_dead_pool_worker_loses_nothing(case, serial, tmp_path):
    with ProcessPoolExecutor(2, SPAWN) as pool:
        result = estimate(*case, executor=pool, method=Mortal(root_bus=20, grave=str(tmp_path / "died")))
    assert (tmp_path / "died").exists()
    assert_same_but_for_method(result, serial)
    assert not [child for child in multiprocessing.active_children() if child.name.startswith("SpawnProcess")]


def test_a_feeder_that_kills_every_worker_costs_only_itself(case, serial):
    with ProcessPoolExecutor(1, SPAWN) as pool:
        result = estimate(*case, executor=pool, method=Mortal(root_bus=30))
    assert [finding.buses for finding in result.findings if finding.code == "worker_died"] == [(30,)]
    lost = case[0].line.from_bus // 10 == 3
    assert set(result.lines.status[lost]) == {"skipped"}
    assert_same(result.lines[~lost], serial.lines[~lost])


def test_workers_get_no_net_and_few_feeders_are_in_memory(case, serial, monkeypatch):
    tasks, held = [], [0]

    class Recorder(ThreadPoolExecutor):
        def submit(self, work, task, *rest):
            tasks.append(task)
            return super().submit(work, task, *rest)

    only, add = Study.only, Assembly.add
    monkeypatch.setattr(Study, "only", lambda *args: held.append(held[-1] + 1) or only(*args))
    monkeypatch.setattr(Assembly, "add", lambda *args: held.append(held[-1] - 1) or add(*args))
    with Recorder(1) as pool:
        assert_same(estimate(*case, executor=pool), serial)
    assert max(held) == 2
    assert [tree.root_bus for task in tasks for tree in task.study.trees] == ROOTS
    assert b"pandapowerNet" not in pickle.dumps(tasks)


def test_an_item_that_kills_its_worker_costs_nothing_else_of_its_task():
    with ProcessPoolExecutor(1, SPAWN) as pool, closing(workers.Workers(pool)) as crew:
        values = dict(crew.run(range(20), lambda items: partial(doubled_but_for, 2, items)))
    assert values == {item: 2 * item for item in range(20)} | {2: workers.DIED}


def test_executors_that_cannot_work(case, monkeypatch):
    with pytest.raises(impid.ImpidError, match=r"bad_option.*executor"):
        estimate(*case, executor=4)
    with ThreadPoolExecutor(1) as pool:
        on_worker = workers._run
        monkeypatch.setattr(workers, "_run", lambda task, _: on_worker(task, "another version"))
        with pytest.raises(impid.ImpidError, match=r"executor_failed.*a worker has"):
            estimate(*case, executor=pool)
    with pytest.raises(impid.ImpidError, match=r"executor_failed.*shutdown"):
        estimate(*case, executor=pool)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False)])
def test_the_bar_shows_when_asked_and_not_in_a_log(capsys, monkeypatch, progress, shown):
    monkeypatch.delitem(execution.sys.modules, "ipykernel", raising=False)
    net = town(1)
    estimate(net, readings(net), progress=progress)
    assert ("1/1" in capsys.readouterr().err) == shown


def test_a_run_resumes_after_its_finished_feeders(case, serial, tmp_path, solved, monkeypatch):
    def cut_off(job):
        if job.feeder.root_bus == 30:
            raise KeyboardInterrupt
        return solve(job)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(execution, "solve", cut_off)
        estimate(*case, checkpoint=tmp_path)
    torn = tmp_path / "feeder-10.npz"
    torn.write_bytes(torn.read_bytes()[:-100])
    edited = tmp_path / "feeder-20.json"
    edited.write_text(edited.read_text().replace("main 240", "main 95"))
    net = copy.deepcopy(case[0])
    assert_same(estimate(net, case[1], checkpoint=tmp_path), serial)
    assert solved == [10, 20, 30, 40]

    pp.runpp(net, numba=False)
    with ThreadPoolExecutor(1) as closed:
        pass
    assert_same(estimate(net, case[1], checkpoint=tmp_path, executor=closed).lines, serial.lines)


def test_a_checkpoint_refuses_other_inputs(tmp_path):
    net = town(1)
    meas = readings(net)
    estimate(net, meas, checkpoint=tmp_path)
    longer, other = copy.deepcopy(net), meas.copy()
    longer.line.loc[2, "length_km"] *= 1 + 1e-15
    other.loc[9, "vm_pu"] += 1e-9
    changes = {
        "net": {"net": longer},
        "readings": {"meas": other},
        "library": {"library": LIBRARY[:3]},
        "length_std": {"length_std": 0.1},
        "method": {"method": impid.Posterior(use_records=False)},
        "seed": {"seed": 1},
    }
    for name, change in changes.items():
        with pytest.raises(impid.ImpidError, match=f"inputs_changed.* in: {name}\\."):
            estimate(**{"net": net, "meas": meas} | change, checkpoint=tmp_path)


def test_a_feeder_of_other_inputs_is_not_taken(case, serial, tmp_path, solved):
    estimate(*case, checkpoint=tmp_path / "ours")
    estimate(*case, checkpoint=tmp_path / "theirs", seed=1)
    for path in (tmp_path / "theirs").glob("feeder-20.*"):
        shutil.copy(path, tmp_path / "ours")
    solved.clear()
    assert_same(estimate(*case, checkpoint=tmp_path / "ours"), serial)
    assert solved == [20]


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_killed_run_leaves_no_lock_although_its_forked_worker_lives(tmp_path):
    script = (
        "import os, pathlib, sys, time; from pandapower_impid.execution.checkpoint import Checkpoint\n"
        "with Checkpoint(pathlib.Path(sys.argv[1])):\n"
        "    os.fork() or print(os.getpid(), flush=True); time.sleep(60)"
    )
    net = town(1)
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE) as run:
        worker = int(run.stdout.readline())
        try:
            with pytest.raises(impid.ImpidError, match="folder_in_use"):
                estimate(net, readings(net), checkpoint=tmp_path)
            run.kill()
            run.wait()
            assert len(estimate(net, readings(net), checkpoint=tmp_path).feeders) == 1
        finally:
            run.kill()
            os.kill(worker, signal.SIGKILL)


def test_a_checkpoint_takes_no_foreign_folder(case, tmp_path):
    (tmp_path / "inputs.json").write_text("mine")
    with pytest.raises(impid.ImpidError) as caught:
        estimate(*case, checkpoint=tmp_path)
    assert codes(caught.value) == {"output_exists"}
    assert (tmp_path / "inputs.json").read_text() == "mine" and len(list(tmp_path.iterdir())) == 1
