import { usersOf } from "../../app/users.ts";
import { formatAddress } from "../../base/text/address.ts";
import { quote } from "../../base/text/text.ts";
import type { Config } from "../../config/schema.ts";
import { checkPassword, MIN_PASSWORD_LENGTH } from "../../users/password.ts";
import { ROLES } from "../../users/user.ts";
import type { Command, Group } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";
import { table } from "../output.ts";
import { promptNewPassword } from "../password_prompt.ts";

const PASSWORD_OPTION = { password: { value: "-", help: "Read the password from stdin, not from a prompt" } };

const add: Command = {
  summary: "Add a person who may log in to the console",
  args: ["NAME"],
  options: {
    role: { value: "ROLE", help: "viewer looks; admin also makes changes and sees payloads" },
    ...PASSWORD_OPTION,
  },
  details: `A password has at least ${MIN_PASSWORD_LENGTH} characters.`,
  example: "stowline user add ops --role admin",
  async run(cli) {
    const name = cli.args[0]!;
    const given = cli.required("role");
    const role = ROLES.find((role) => role === given);
    if (!role) throw usageError(`--role is ${ROLES.join(" or ")}, not ${quote(given)}.`);
    await using services = await cli.services();
    const users = usersOf(services);
    users.checkFree(name);
    await users.add({ name, role }, await passwordOf(cli), cli.actor);
    const url = consoleUrl(services.config);
    cli.print({ name, role, console: url }, `Added the ${role} ${name}, who can log in at ${url}`);
  },
};

const passwd: Command = {
  summary: "Change a user's password, and end their sessions",
  args: ["NAME"],
  options: PASSWORD_OPTION,
  example: "stowline user passwd ops",
  async run(cli) {
    await using services = await cli.services();
    const users = usersOf(services);
    const user = users.get(cli.args[0]!);
    await users.setPassword(user.name, await passwordOf(cli), cli.actor);
    cli.print(user, `Changed the password of ${user.name}, who is now logged out everywhere.`);
  },
};

const list: Command = {
  summary: "List the users",
  example: "stowline user list",
  async run(cli) {
    await using services = await cli.services();
    const users = usersOf(services).list();
    const rows = users.map((user) => [user.name, user.role, user.created_at, user.last_login_at ?? "never"]);
    const none = "No users. Add one with `stowline user add NAME --role admin`.";
    cli.print({ users }, rows.length > 0 ? table([["NAME", "ROLE", "ADDED", "LAST LOGIN"], ...rows]) : none);
  },
};

const remove: Command = {
  summary: "Remove a user, and end their sessions",
  args: ["NAME"],
  example: "stowline user remove ops",
  async run(cli) {
    await using services = await cli.services();
    await usersOf(services).remove(cli.args[0]!, cli.actor);
    cli.print({ name: cli.args[0], removed: true }, `Removed ${cli.args[0]}.`);
  },
};

export const command: Group = { summary: "Manage who may use the console", commands: { add, passwd, list, remove } };

async function passwordOf(cli: Invocation): Promise<string> {
  const given = cli.text("password");
  if (given !== undefined && given !== "-") {
    throw usageError("--password takes only -, for stdin: a password on the command line shows in the process list.");
  }
  if (Deno.stdin.isTerminal()) return promptNewPassword(checkPassword);
  if (given) return await cli.secret(given);
  throw usageError("There is no terminal to ask for the password on. Give it on stdin, with --password -.");
}

function consoleUrl({ api: { listen, cert_file } }: Config): string {
  const host = ["0.0.0.0", "::"].includes(listen.host) ? "localhost" : listen.host;
  return `${cert_file ? "https" : "http"}://${formatAddress({ host, port: listen.port })}/console`;
}
