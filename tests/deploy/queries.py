"""The PromQL in the alert rules and the dashboard."""

import json

import yaml

from tests.deploy.chart import ALERTS, DASHBOARD

RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
_BOARD = json.loads(DASHBOARD.read_text())
PANELS = [target["expr"] for panel in _BOARD["panels"] for target in panel.get("targets", [])]
VARIABLES = [each["query"] for each in _BOARD["templating"]["list"] if each["type"] == "query"]
