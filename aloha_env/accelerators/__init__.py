"""Quicker ways to the trajectories of `dynamics.slot.play_slot`, each for the scenarios that it names.

One belongs here only if it is at least twice as fast on a path that users wait on. A new setting touches none.
"""
