"""The gateway: it joins the runtime for some actuators, and sends their packets as datagrams."""
