// The tree and its rules in the simplest form, written from docs/access.md and volt_api.proto.

/** What a permit and a deny of each action reach. */
const reach = {
  permit: { read: ["read"], write: ["read", "write"], create: ["create"], delete: ["delete"] },
  deny: { read: ["read", "write"], write: ["write"], create: ["create"], delete: ["delete"] },
};
export const actions = Object.keys(reach.permit);

class Refusal extends Error {}
function must(condition) {
  if (!condition) throw new Refusal();
}

export class Model {
  /** `state` has `nodes` by id, `rules`, and the `members` of the one group. */
  constructor(names, state) {
    this.names = names;
    this.state = state;
  }

  static start(root, [boss, ...guests], group) {
    const node = (owner, parents) => ({ owner, parents, fixed: true });
    const nodes = { [root]: node(boss, []), [group]: node(boss, [root]) };
    for (const id of [boss, ...guests]) nodes[id] = node(id, [root]);
    return new Model({ boss, group }, { nodes, rules: [], members: [] });
  }

  /** The model after the operation, or undefined if the node must refuse it. */
  after(operation) {
    const next = new Model(this.names, structuredClone(this.state));
    try {
      next[operation.type](operation);
      return next;
    } catch (error) {
      if (error instanceof Refusal) return undefined;
      throw error;
    }
  }

  above(parents) {
    return [...new Set(parents.flatMap((id) => [id, ...this.above(this.state.nodes[id].parents)]))];
  }

  children(id) {
    return Object.keys(this.state.nodes).filter((child) => this.state.nodes[child].parents.includes(id));
  }

  rulesAbout(who) {
    return this.state.rules.filter(
      ({ subject }) => subject === who || (subject === this.names.group && this.state.members.includes(who)),
    );
  }

  may(who, action, id) {
    const node = this.state.nodes[id];
    if (!node) return false;
    if (who === this.names.boss || who === node.owner) return true;
    const above = this.above(node.parents);
    const rules = this.rulesAbout(who)
      .filter((rule) => rule.id === id || (rule.recursive && above.includes(rule.id)))
      .filter((rule) => reach[rule.decision][rule.action].includes(action));
    return !rules.some(({ decision }) => decision === "deny") && (rules.length > 0 || above.includes(who));
  }

  create({ who, id, to, alias }) {
    must(this.may(who, "create", to) && !this.state.nodes[id]);
    must(!alias || !Object.values(this.state.nodes).some((node) => node.alias === alias));
    this.state.nodes[id] = { owner: who, parents: [to], alias };
  }

  realias({ who, id, alias }) {
    must(this.may(who, "write", id));
    must(!Object.entries(this.state.nodes).some(([other, node]) => other !== id && node.alias === alias));
    this.state.nodes[id].alias = alias;
  }

  link({ who, id, to }) {
    must(this.may(who, "read", id) && this.may(who, "create", to));
    this.place(who, id, to, this.state.nodes[id].parents);
  }

  move({ who, id, from, to }) {
    must(this.may(who, "delete", id) && this.state.nodes[id].parents.includes(from) && this.may(who, "create", to));
    if (to !== from)
      this.place(
        who,
        id,
        to,
        this.state.nodes[id].parents.filter((parent) => parent !== from),
      );
  }

  remove({ who, id, from, recursive }) {
    const { nodes } = this.state;
    must(this.may(who, "delete", id) && (!from || nodes[id].parents.includes(from)));
    if (from && nodes[id].parents.length > 1)
      return this.reparent(who, { [id]: nodes[id].parents.filter((parent) => parent !== from) });
    must(recursive || this.children(id).length === 0);
    const isDoomed = (other) =>
      other === id || (nodes[other].parents.length > 0 && nodes[other].parents.every(isDoomed));
    const doomed = Object.keys(nodes).filter(isDoomed);
    must(doomed.every((other) => this.may(who, "delete", other)));
    const survivors = doomed.flatMap((other) => this.children(other)).filter((child) => !doomed.includes(child));
    this.reparent(
      who,
      Object.fromEntries(
        survivors.map((child) => [child, nodes[child].parents.filter((parent) => !doomed.includes(parent))]),
      ),
    );
    for (const other of doomed) delete nodes[other];
    this.state.rules = this.state.rules.filter((rule) => !doomed.includes(rule.id));
  }

  share({ who, type: _, ...rule }) {
    this.mustControl(who, rule.id);
    const others = this.state.rules.filter(
      (old) => old.id !== rule.id || old.subject !== rule.subject || old.action !== rule.action,
    );
    this.state.rules = [...others, rule];
  }

  unshare({ who, id }) {
    this.mustControl(who, id);
    this.state.rules = this.state.rules.filter((rule) => rule.id !== id);
  }

  member({ subject, isIn }) {
    must(isIn || this.state.members.includes(subject));
    this.state.members = [...this.state.members.filter((member) => member !== subject), ...(isIn ? [subject] : [])];
  }

  mustControl(who, id) {
    must(this.state.nodes[id] && [this.names.boss, this.state.nodes[id].owner].includes(who));
  }

  place(who, id, to, kept) {
    must(!kept.includes(to) && !this.above([to]).includes(id));
    this.reparent(who, { [id]: [...kept, to] });
  }

  reparent(who, parentsById) {
    for (const [id, parents] of Object.entries(parentsById))
      if (who !== this.names.boss) this.mustGainNothing(who, id, parents);
    for (const [id, parents] of Object.entries(parentsById)) this.state.nodes[id].parents = parents;
  }

  mustGainNothing(who, id, parents) {
    const { nodes, rules } = this.state;
    const [before, after] = [this.above(nodes[id].parents), this.above(parents)];
    const [lost, gained] = [
      before.filter((other) => !after.includes(other)),
      after.filter((other) => !before.includes(other)),
    ];
    const on = (list, ids, decision) =>
      list.filter((rule) => ids.includes(rule.id) && rule.recursive && rule.decision === decision);
    if (nodes[id].owner === who)
      return must(this.children(id).length === 0 || on(this.rulesAbout(who), lost, "deny").length === 0);
    must(
      on(rules, [...lost, ...gained], "deny").length === 0 &&
        gained.every((other) => [nodes[id].owner, this.names.boss].includes(nodes[other].owner)),
    );
    const held = on(
      rules,
      nodes[id].parents.every((parent) => parents.includes(parent)) ? [id] : [id, ...before],
      "permit",
    );
    must(
      on(rules, gained, "permit").every((rule) =>
        held.some((old) => old.subject === rule.subject && reach.permit[old.action].includes(rule.action)),
      ),
    );
  }
}
