"""The gateway: it joins the runtime for some nodes, and relays their packets as datagrams."""
