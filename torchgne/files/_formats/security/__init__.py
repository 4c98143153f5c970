"""Security data: software bills of materials, and logs of network traffic."""
