import type { VNode } from "preact";
import { Action } from "../../../../base/actions.js";
import { FleetAPI, type FleetRule } from "../../../../client/browser/index.js";
import { Button, Dialog, useDialog } from "../../actions.js";
import { Field, Problem, Table, Text } from "../../components.js";
import { useLoaded, useSession } from "../../hooks.js";
import { verbOf } from "../../wording.js";

const offered: readonly string[] = [
  Action.read,
  Action.write,
  Action.create,
  Action.delete,
  Action.serviceCall,
  Action.commandInvoke,
];

function RuleDialog({
  rule,
  onDone,
  onClose,
}: {
  readonly rule: FleetRule | undefined;
  onDone(): void;
  onClose(): void;
}): VNode {
  const api = useSession().client.service(FleetAPI);
  const choices = [...new Set([...offered, ...(rule?.actions ?? [])])];
  async function save(fields: Record<string, string>): Promise<string | undefined> {
    const { group = "", on = "", path } = fields;
    const actions = choices.filter((action) => fields[action]);
    if (actions.length === 0) throw new Error("Choose at least one thing that they may do.");
    const privilege = actions.includes(Action.apiCall) ? rule?.privilege : "";
    const saved = await api.saveFleetRule({
      rule: { group: group.trim(), on: on.trim(), path, actions, privilege, extra: rule?.extra },
    });
    if (rule && saved.rule?.id !== rule.id) await api.deleteFleetRule({ id: rule.id });
    onDone();
    return saved.newGroups.length > 0
      ? `Saved. It names a new group, which has no member yet: ${saved.newGroups.join(", ")}.`
      : undefined;
  }
  return (
    <Dialog title={rule ? "Edit the rule" : "A new rule"} submit="Save" onSubmit={save} onClose={onClose}>
      <Field
        label="The group that gets the right"
        name="group"
        defaultValue={rule?.group ?? ""}
        placeholder="ops, or owner for yourself"
        required
      />
      <Field
        label="On the devices of the group"
        name="on"
        defaultValue={rule?.on ?? ""}
        placeholder="gateways, or * for all"
        required
      />
      <Field label="At the path" name="path" defaultValue={rule?.path ?? ""} placeholder="All of the device's home" />
      <div class="row">
        {choices.map((action) => (
          <label key={action}>
            <input type="checkbox" name={action} defaultChecked={(rule?.actions ?? [Action.read]).includes(action)} />{" "}
            {verbOf(action)}
          </label>
        ))}
      </div>
    </Dialog>
  );
}

export function Rules(): VNode {
  const api = useSession().client.service(FleetAPI);
  const [dialog, open] = useDialog();
  const { value, problem, reload } = useLoaded(async (signal) => (await api.listFleetRules({}, { signal })).rules, []);
  const edit = (rule?: FleetRule): void =>
    open((onClose) => <RuleDialog rule={rule} onDone={reload} onClose={onClose} />);
  const remove = ({ id, group }: FleetRule): void =>
    open((onClose) => (
      <Dialog
        title={`Remove this rule for ${group}?`}
        submit="Remove"
        onSubmit={() => api.deleteFleetRule({ id }).then(reload)}
        onClose={onClose}
      />
    ));
  return (
    <section class="card stack">
      <Problem of={problem} />
      <div class="row end">
        <Button main onClick={() => edit()}>
          New rule
        </Button>
      </div>
      <Table
        items={problem ? [] : value}
        empty="There is no rule, so no person can reach a device."
        keyOf={({ id }) => id}
        columns={{
          Rule: ({ group, actions, privilege, extra, path, on }) => (
            <>
              <strong>
                <Text of={group} />
              </strong>{" "}
              may <Text of={actions.map(verbOf).join(", ") + (privilege || extra ? ` (${privilege || extra})` : "")} />{" "}
              {path ? (
                <code>
                  <Text of={path} />
                </code>
              ) : (
                "everything"
              )}{" "}
              on{" "}
              <strong>
                <Text of={on === "*" ? "all devices" : on} />
              </strong>
            </>
          ),
        }}
        actions={(rule) => (
          <>
            <Button onClick={() => edit(rule)}>Edit</Button>
            <Button onClick={() => remove(rule)}>Remove</Button>
          </>
        )}
      />
      {dialog}
    </section>
  );
}
