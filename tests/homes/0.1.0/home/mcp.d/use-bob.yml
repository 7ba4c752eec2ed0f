xprotocol_sources:
  - name: "bob"
    key: "a4c2e03b4b7089c511192d6e5b298912d3ddb28b7053dc116aa928f3f029b05f"
    mcp_tool_prefix: "bob_"
    schema_filter: []
    disclose: false
