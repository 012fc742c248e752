"""Sockets and files, each giving batches."""
