"""Draw run.csv, from `dira replay --csv`, as run.png."""

import matplotlib.pyplot as plt
import numpy as np

from dira_emulator import load_plant

plant, run = load_plant("rig.toml"), np.genfromtxt("run.csv", delimiter=",", names=True)
minutes = run["step"] * plant.dt / 60
figure, (above, below) = plt.subplots(2, sharex=True, height_ratios=[2, 1], figsize=(7, 4))
above.axhline(plant.keep_max[0], color="C3", linewidth=1, label="keep_max")
for k, (output, heater) in enumerate(zip(plant.output_names, plant.input_names, strict=True)):
    above.plot(minutes, run[f"output{output}"], f"C{k}", label=output)
    above.plot(minutes, run[f"reference{output}"], f"C{k}:")
    sent = run["scheduleradio"] == k
    below.plot(minutes[sent], run[f"control{heater}"][sent], f"C{k}.", markersize=3, label=heater)
above.set(ylabel="°C")
below.set(ylabel="Sent, in %", xlabel="Minutes")
above.legend(loc="lower right", ncols=3)
figure.tight_layout()
figure.savefig("run.png", dpi=100)
