from tests.support.waiting import wait_for


def reaches(archive, job, state):
    return wait_for(
        lambda: (shown := archive.run("job", "show", job["id"]))["state"] == state and shown, interval_s=0.1
    )


def send(archive, instances, *options, to="DEST"):
    (job,) = archive.run("study", "send", instances[0].StudyInstanceUID, to, *options)
    return job


def the_job(archive, kind):
    """The newest of its kind, once there is one."""
    return wait_for(lambda: [job for job in archive.run("job", "list") if job["kind"] == kind], interval_s=0.1)[0]


def drained(archive):
    wait_for(lambda: not archive.run("job", "list", "--state", "pending"), interval_s=0.1)


def restart(archive):
    """Kill the service, and start it on the same port."""
    port = archive.port
    archive.kill()
    return archive.start("--bind", "127.0.0.1", "--port", str(port))


def fill_queue(archive, kind, station, count):
    """With jobs that never come due."""
    archive.query_index(
        f"WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count}) "
        "INSERT INTO jobs (kind, station, subject, created, due, touched) "
        f"SELECT '{kind}', '{station}', '1.2.' || i, '2026-01-01T00:00:00+00:00', 1e12, 0 FROM n"
    )
