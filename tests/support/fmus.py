"""An FMU with events, for Model Exchange and Co-Simulation. pythonfmu can build only the second kind."""

import re
import subprocess
import zipfile
from pathlib import Path

DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="Cart" guid="cart" numberOfEventIndicators="1">
  <ModelExchange modelIdentifier="Cart"/>
  <CoSimulation modelIdentifier="Cart" canHandleVariableCommunicationStepSize="true"/>
  <ModelVariables>
    <ScalarVariable name="gap" valueReference="0" causality="output" initial="exact"><Real start="10"/></ScalarVariable>
    <ScalarVariable name="der(gap)" valueReference="1"><Real derivative="1"/></ScalarVariable>
    <ScalarVariable name="speed" valueReference="2" causality="parameter" variability="fixed">
      <Real start="1"/>
    </ScalarVariable>
    <ScalarVariable name="damage" valueReference="3" causality="output" variability="discrete" initial="exact">
      <Real start="0"/>
    </ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="1"/><Unknown index="4"/></Outputs>
    <Derivatives><Unknown index="2"/></Derivatives>
    <InitialUnknowns><Unknown index="2"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
"""

SOURCE = """
#include <stddef.h>
enum { GAP, RATE, SPEED, DAMAGE };
static double value[4], now;

static void touch(void) {
    if (value[GAP] > 0 || value[SPEED] < 0) return;
    if (value[SPEED] > 5) value[DAMAGE] = value[SPEED]; else value[SPEED] *= -1;
}
void *fmi2Instantiate(void) { value[GAP] = 10; value[DAMAGE] = 0; return value; }
int fmi2SetReal(void *c, unsigned *keys, size_t n, double *x) { while (n--) value[keys[n]] = x[n]; return 0; }
int fmi2GetReal(void *c, unsigned *keys, size_t n, double *x) { while (n--) x[n] = value[keys[n]]; return 0; }

int fmi2SetContinuousStates(void *c, double *x) { value[GAP] = *x; return 0; }
int fmi2GetContinuousStates(void *c, double *x) { *x = value[GAP]; return 0; }
int fmi2GetNominalsOfContinuousStates(void *c, double *x) { *x = 1; return 0; }
int fmi2GetDerivatives(void *c, double *x) { *x = -value[SPEED]; return 0; }
int fmi2GetEventIndicators(void *c, double *x) { *x = value[GAP]; return 0; }
int fmi2NewDiscreteStates(void *c, int *flags) { touch(); flags[0] = 0; flags[1] = value[DAMAGE] > 0; return 0; }

int fmi2DoStep(void *c, double time, double step) {
    value[GAP] -= value[SPEED] * step;
    now = time + step;
    touch();
    return value[DAMAGE] > 0 ? 2 : 0;
}
int fmi2GetBooleanStatus(void *c, int kind, int *ended) { *ended = value[DAMAGE] > 0; return 0; }
int fmi2GetRealStatus(void *c, int kind, double *time) { *time = now; return 0; }
"""


def build_cart(folder: Path) -> None:
    """`Cart.fmu` rolls at `speed` towards a wall 10 m away, and rebounds.

    Above 5 m/s it sets `damage` to that speed instead, and ends the simulation.
    """
    import fmpy

    header = (Path(fmpy.__file__).parent / "c-code/fmi2Functions.h").read_text()
    others = {name for name in re.findall(r"(fmi2\w+)TYPE", header) if f"{name}(" not in SOURCE}
    source = SOURCE + "".join(f"int {name}(void) {{ return 0; }}\n" for name in sorted(others))
    library = folder / f"Cart{fmpy.sharedLibraryExtension}"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library], input=source.encode(), check=True
    )
    with zipfile.ZipFile(folder / "Cart.fmu", "w") as fmu:
        fmu.writestr("modelDescription.xml", DESCRIPTION)
        fmu.write(library, f"binaries/{fmpy.platform}/{library.name}")
