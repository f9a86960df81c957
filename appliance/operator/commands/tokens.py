"""The tokens by which programs use DICOMweb and the metrics."""

from appliance.access.accounts import account_name
from appliance.access.tokens import Scope, Tokens
from appliance.operator.context import CommandContext
from appliance.operator.table import Access, argument, checked, command
from appliance.settings import parsing


def _scopes(text: str) -> list[Scope]:
    return [Scope(parsing.one_of(*Scope)(word)) for word in parsing.words(text) or [""]]


def _names(context: CommandContext) -> list[str]:
    return [token.name for token in Tokens(context.directory).load().values()]


@command(
    "token add",
    argument("name", "who will use it", metavar="NAME", type=checked(account_name)),
    argument(
        "--scopes",
        f"some of {','.join(Scope)} (default: read,write)",
        metavar="LIST",
        type=checked(_scopes),
        default=[Scope.READ, Scope.WRITE],
    ),
    examples=["viewer --scopes read", "prometheus --scopes metrics"],
)
def token_add(context: CommandContext, name: str, scopes: list[Scope]) -> object:
    """Make a bearer token for this partition. It is shown this once."""
    return {"token": Tokens(context.directory).add(name, context.partition, scopes)}


@command("token list", access=Access.READ)
def token_list(context: CommandContext) -> object:
    """List the tokens of every partition."""
    titles = context.settings.load().titles
    return [
        {"name": one.name, "partition": titles.get(one.partition), "scopes": sorted(one.scopes), "created": one.created}
        for one in Tokens(context.directory).load().values()
    ]


@command("token revoke", argument("name", "its name", metavar="NAME", suggest=_names), examples=["viewer"])
def token_revoke(context: CommandContext, name: str) -> str:
    """End a token, at once."""
    Tokens(context.directory).revoke(name.strip().lower())
    return f"Token {name} is revoked."
