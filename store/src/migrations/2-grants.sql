-- A grant for a part of an MCP server used to name only capabilities, which followed from the names of
-- its tools. Each is now held to the kinds that it reached, less those under `.read` that the server
-- does not mark read-only. Only those are `idempotent`, along with prompts and resources.
WITH
    offered (kind, capability, is_read_only) AS (
        SELECT contract.value ->> '$.kind',
               contract.value ->> '$.auth.required_capability',
               coalesce(contract.value ->> '$.idempotent', FALSE)
        FROM records, json_each(records.value) AS contract
        WHERE space = 'kith.services' AND records.key GLOB 'mcp.*'
    ),
    -- The prefix of `files.read` is `files.`.
    granted (id, capability, prefix) AS (
        SELECT records.key, capability.value, rtrim(capability.value, 'abcdefghijklmnopqrstuvwxyz')
        FROM records, json_each(records.value, '$.grant.capabilities') AS capability
        WHERE space = 'kith.grants' AND json_array_length(records.value, '$.grant.entities') = 0
    ),
    -- One with all six classes is for the whole server.
    partial (id) AS (
        SELECT id FROM granted
        GROUP BY id
        HAVING count(DISTINCT capability) < 6
           AND count(DISTINCT prefix) = 1
           AND min(prefix IN (SELECT rtrim(capability, 'abcdefghijklmnopqrstuvwxyz') FROM offered))
           AND min(substr(capability, length(prefix) + 1)
                   IN ('read', 'write', 'delete', 'execute', 'admin', 'access'))
    )
UPDATE records
SET value = json_set(value, '$.grant.kinds', json((
    SELECT json_group_array(kind) FROM offered JOIN granted USING (capability)
    WHERE id = records.key AND (is_read_only OR capability NOT GLOB '*.read')
)))
WHERE space = 'kith.grants' AND key IN partial;
