"""Which connections the readings favour: among given nets, on a meshed map, among candidates, or with no net at all."""
