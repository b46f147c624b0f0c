"""The earlier import path of the configuration, which programs may still use."""

from pipeline.config.schema import Config, config_text, load_config, parse_config

__all__ = ["Config", "config_text", "load_config", "parse_config"]
