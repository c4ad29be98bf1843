"""What the paper's scheme gives, computed without DOLFINx."""

# The paper's example on 100 cells with 256 steps: u at the end, and then the recovery's value at
# step 100 and its l^2 error, from exact data with the bounds [0, 5].
SCHEME = {
    ("smooth", 0.25): (2.247839522, 1.7521271, 0.014783),
    ("kinked", 0.25): (1.809489599, 1.5774909, 0.002144),
    ("jumps", 0.25): (1.257899086, 2.5022763, 0.083298),
    ("smooth", 0.5): (1.985382514, 1.7526512, 0.059799),
    ("kinked", 0.5): (1.563488427, 1.5805144, 0.039645),
    ("jumps", 0.5): (1.280592383, 2.5020199, 0.093729),
    ("smooth", 0.75): (1.757566799, 1.7533961, 0.104722),
    ("kinked", 0.75): (1.431741840, 1.5841183, 0.095168),
    ("jumps", 0.75): (1.308248218, 2.5016121, 0.128008),
}
