import pytest

from stheta.pipeline.effort import Effort
from tests import slurm
from tests.helpers import cli, contents, write_study

RESULTS = ("tables/*", "ensembles/**/*", "references/**/*", "summary.json")


def test_a_slurm_configuration_of_others_is_refused(tmp_path):
    (tmp_path / "slurm.conf").write_text("ClusterName=theirs\n")
    with pytest.raises(RuntimeError, match="not ours"):
        slurm.require_free(tmp_path / "slurm.conf")


def test_requests_grow_with_the_work_and_with_each_attempt():
    small, large = Effort(1, 50, 100), Effort(36_000, 500, 100)
    assert (small.threads(8, 60), large.threads(8, 60)) == (1, 8)
    assert large.minutes_request(8, 1) > 36_000 / 8 / 60 > small.minutes_request(1, 1)
    assert large.memory_request(8, 2) == 2 * large.memory_request(8, 1) > 8000
    assert small.minutes_request(1, 2) > small.minutes_request(1, 1)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """With Slurm running: a study, and the results of running it locally."""
    home = tmp_path_factory.mktemp("cluster")
    study = write_study(home, x0=5, observables={"mean": "x"})
    cli("run", study, "--out", home / "local")
    with slurm.one_node_slurm():
        yield study, contents(home / "local", *RESULTS)


@pytest.mark.cluster
def test_the_slurm_executor_gives_the_local_results(local, tmp_path):
    study, expected = local
    out = tmp_path / "on {slurm} é"
    # This Slurm keeps no accounts, so Snakemake must ask squeue.
    polling = (
        "--slurm-status-command squeue --slurm-init-seconds-before-status-checks 1 "
        "--seconds-between-status-checks 1"
    )
    flags = ("--profile", "slurm", "--partition", "debug", "--account", "science", "--cores", 2)
    cli("run", study, "--out", out, *flags, "--", *polling.split(), timeout=500)
    assert contents(out, *RESULTS) == expected
    assert (out / "report.html").exists()
    jobs = slurm.output("squeue", "-h", "-t", "all", "-o", "%T %P %a").splitlines()
    assert set(jobs) == {"COMPLETED debug science"}
    assert 3 <= len(jobs) < len(list(out.glob("records/*/*.done"))) / 2  # small jobs were grouped


@pytest.mark.cluster
def test_a_jobqueue_cluster_gives_the_local_results(local, tmp_path):
    from dask_jobqueue import SLURMCluster

    study, expected = local
    loopback = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker_flags = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with SLURMCluster(
        cores=1,
        memory="2GB",
        log_directory=str(tmp_path),
        scheduler_options=loopback,
        worker_extra_args=worker_flags,
    ) as cluster:
        cluster.scale(2)
        cli(
            "run",
            study,
            "--out",
            tmp_path / "out",
            "--scheduler",
            cluster.scheduler_address,
            timeout=300,
        )
        assert cluster.scheduler.n_tasks >= 12  # every chunk went there
    assert contents(tmp_path / "out", *RESULTS) == expected
