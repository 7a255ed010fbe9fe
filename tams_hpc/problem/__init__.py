"""The question that a job asks: its model, start and event, set up once."""
