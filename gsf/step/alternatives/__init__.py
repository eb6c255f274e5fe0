"""Several explanations at once: sensors, the points of a scan, detections and motions."""
