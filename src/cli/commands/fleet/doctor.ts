import { FINDINGS } from "../../../fleet/findings.ts";
import type { Command } from "../../command.ts";
import { reportFindings } from "../../findings.ts";
import { askerOf, TIMEOUT } from "./asking.ts";
import { hubServices } from "./hub_services.ts";

export const doctor: Command = {
  summary: "Run the doctor at a site",
  args: ["NAME"],
  options: { timeout: TIMEOUT },
  details: 'The site has to allow "logs". It exits 1 if a step fails there.',
  example: "stowline fleet doctor ward-3",
  async run(cli) {
    await using services = await hubServices(cli);
    const findings = await askerOf(cli, services)({ act: "doctor", result: FINDINGS });
    return await reportFindings(cli, ReadableStream.from(findings));
  },
};
