"""One step of the default method, in torch: estimate, target, schedule, plan. Start at `policy`.

Training runs it in batches, and `export` traces it into the model file.
"""
