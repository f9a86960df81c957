"""The web server, which serves the administrator's pages, DICOMweb and the metrics in a process of its own."""
