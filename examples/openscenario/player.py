"""Stands in for an OpenSCENARIO player and the emergency brake under test. It plays only this example's scenario."""

import argparse
import csv
from xml.etree import ElementTree

BRAKES_AT = 1.8  # seconds to the collision

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--osc", required=True)
parser.add_argument("--param", action="append", default=[], metavar="NAME=VALUE")
parser.add_argument("--step", type=float, required=True)
parser.add_argument("--lag", type=float, default=0.0, help="of the brake, in seconds")
parser.add_argument("--log", required=True)
options = parser.parse_args()

scenario = ElementTree.parse(options.osc)
parameters = {each.get("name"): each.get("value") for each in scenario.iter("ParameterDeclaration")}
parameters.update(text.split("=", 1) for text in options.param)


def read(path, attribute):
    text = scenario.find(f".//{path}").get(attribute)
    return float(parameters[text[1:]] if text.startswith("$") else text)


cars = [f"Private[@entityRef='{name}']" for name in ("Ego", "Lead")]
ego_x, lead_x = (read(f"{car}//WorldPosition", "x") for car in cars)
speed, lead_speed = (read(f"{car}//AbsoluteTargetSpeed", "value") for car in cars)
gap, hardest = lead_x - ego_x - read("Dimensions", "length"), read("Performance", "maxDeceleration")
triggered, braking, step = False, 0.0, options.step
with open(options.log, "w", newline="") as file:
    log = csv.writer(file)
    log.writerow(["time", "gap", "speed"])
    for tick in range(round(read("SimulationTimeCondition", "value") / step)):
        log.writerow([round(tick * step, 6), round(gap, 3), round(speed, 3)])
        triggered = triggered or gap < BRAKES_AT * (speed - lead_speed)
        braking += (hardest * triggered - braking) * step / (options.lag + step)
        speed = max(speed - braking * step, min(speed, lead_speed))
        gap -= (speed - lead_speed) * step
