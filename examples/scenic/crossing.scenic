"""A person steps into the road, and a car brakes once it has noticed."""

param render = False
model scenic.simulators.newtonian.model

# The campaign sets these. Scenic draws all else, from the run's seed.
param speed = 10
param distance = 25
param walking = 1.4
param reaction = Range(0.5, 0.7)

behavior BrakeFor(person, reaction):
    while person.position.x > 3.5:
        wait
    wait for reaction seconds
    while True:
        self.brake = 1
        wait

person = new Object at (5, globalParameters.distance), with width 0.5, with length 0.5, with requireVisible False,
    with velocity (-globalParameters.walking, 0, 0)

ego = new Object at (0, 0), with width 1.8, with length 4.5, with velocity (0, globalParameters.speed, 0),
    with isCar True, with throttle 0, with steer 0, with brake 0, with hand_brake 0, with reverse False,
    with behavior BrakeFor(person, globalParameters.reaction)

record (distance from (front of ego) to person) as gap
record ego.speed as speed
terminate after 5 seconds
