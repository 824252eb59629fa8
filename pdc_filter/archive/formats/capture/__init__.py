"""Captures as recordings: pcap, pcapng, and files of frames back to back."""
