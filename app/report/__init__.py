"""The run folder, plots, the HTML report and ParaView files."""
