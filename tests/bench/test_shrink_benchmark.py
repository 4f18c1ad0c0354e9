from benchmarks.shrink import RUNS, play


def test_a_shrink_comes_near_the_least_distance_that_brute_force_finds():
    trial = play("stairs", seed=0)
    assert trial.least - 0.01 <= trial.after < trial.least + 0.2 < trial.before
    assert trial.idle_reset == trial.idle == 1 and trial.runs <= RUNS
