"""Settling the journey model."""

from distpc.cluster.workers import Handle
from distpc.journey.model import JourneyModel
from distpc.stages.job import Job
from distpc.stages.reading import Census
from distpc.stages.supply import Supply


def learn_journeys(job: Job, census: Census, supply: Supply, network: Handle) -> JourneyModel:
    return supply.journey
