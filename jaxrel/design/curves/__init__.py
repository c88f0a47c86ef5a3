"""Beta over a parameter, and the value that meets a target."""
