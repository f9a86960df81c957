"""The modality worklist and performed procedure steps."""
