"""Types to and from JSON and XML, and the schemas that describe them. Nothing here does I/O.

`json` and `xml/` encode values, `soap/` wraps them in messages, and `json_schema`, `xsd` and `wsdl`
describe them. `xpath` queries a state's `xpath_tree`, once `xpath_cost` has found that affordable.
"""
