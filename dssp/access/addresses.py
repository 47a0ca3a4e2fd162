"""IP addresses, as sockets and URLs spell them."""

from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

Network = IPv4Network | IPv6Network


def parse_address(text: str) -> IPv4Address | IPv6Address | None:
    """The address that `text` spells, or None for a host name."""
    try:
        address = ip_address(text.partition("%")[0] if ":" in text else text)  # less an IPv6 zone
    except ValueError:
        return None
    if isinstance(address, IPv6Address):
        # A dual-stack socket shows an IPv4 peer as ::ffff:a.b.c.d.
        return address.ipv4_mapped or address
    return address


def is_loopback(host: str) -> bool:
    address = parse_address(host.strip("[]"))
    return host.lower() == "localhost" if address is None else address.is_loopback
