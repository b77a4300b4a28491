// One policy's run of the episode: its map, and what the chosen train does in it.

const root = document.getElementById("replay");
const byId = (id) => root.querySelector(`#${id}`);
const culpritOf = ({ fatal, knot: [, trains] }) => fatal?.train ?? trains[0];

class Side {
  constructor() {
    this.box = byId("side").content.firstElementChild.cloneNode(true);
    root.querySelector(".sides").append(this.box);
    for (const name of ["policy", "verdict", "counts", "fatal", "detail", "waits"]) this[name] = this.box.querySelector(`.${name}`);
    this.map = new RailwayMap(this.box.querySelector(".map"));
    this.keys = new Map();
    this.policy.addEventListener("change", () => {
      this.wanted = this.clip?.policy ?? null;
      layOut();
      announceTrain();
    });
  }

  get clip() { return episode.clips[this.policy.value]; }

  // `wanted` outlasts an episode that lacks the policy. It is null for none, and undefined until one is chosen.
  offer(options, fallback) {
    fill(this.policy, options);
    const kept = episode.clips.findIndex((clip) => clip.policy === this.wanted);
    this.policy.value = this.wanted === null ? "" : kept >= 0 ? kept : fallback;
  }

  select(policy) {
    this.wanted = policy;
    this.policy.value = episode.clips.findIndex((clip) => clip.policy === policy);
  }

  layOut() {
    this.box.hidden = episode.clips.length < 2 && !this.clip;
    this.box.querySelector(".shown").hidden = !this.clip;
    this.box.querySelector(".picture").hidden = !episode.has_map;
    this.verdict.textContent = this.clip?.verdict ?? "";
  }

  show() {
    const trains = sceneOf(this.clip);
    if (episode.has_map) {
      this.map.paint(this.clip, trains);
      this.counts.textContent = countsText(this.clip, trains);
    }
    this.showFatalChoice();
    this.showDecision(trains.get(chosen)?.state);
    this.showWaits();
  }

  // Elements are made again only when they change, or they would lose the focus and the pointer at each frame.
  renew(box, key, fillBox) {
    const whole = [key, chosen, this.policy.value, episode.number].join();
    if (whole === this.keys.get(box)) return;
    this.keys.set(box, whole);
    box.replaceChildren();
    if (chosen !== null) fillBox();
  }

  showFatalChoice() {
    this.renew(this.fatal, "", () => {
      if (!this.clip.knot || culpritOf(this.clip) !== chosen) return;
      this.fatal.append(`${fatalText(this.clip)} `);
      if (this.clip.fatal) {
        button("Go to the choice", this.fatal, () => seek(this.clip.fatal.time));
        this.fatal.append(" · ");
      }
      button("Go to the standstill", this.fatal, () => seek(this.clip.knot[0]));
    });
  }

  showDecision(state) {
    const own = this.clip.decisions;
    const row = own ? own.trains.findLastIndex((train, k) => train === chosen && own.times[k] <= time) : -1;
    let text = `Train ${episode.names[chosen]} ${stateText(this.clip, state)}.`;
    if (own) text += row < 0 ? " It has no recorded decision yet." : ` Its last recorded decision was at ${clockText(own.times[row])}.`;
    this.renew(this.detail, [text, row], () => {
      element("div", text, this.detail);
      if (row >= 0) this.detail.append(actionTable(own, row), ...observationFigures(own, row));
    });
  }

  showWaits() {
    this.renew(this.waits, "", () => {
      const waits = this.clip.waits[chosen];
      const late = this.clip.late_alone[chosen];
      const alone = late ? ` Even with no wait, it would end ${ticksText(late)} late.` : "";
      element("div", `It ${fateText(this.clip)}.${alone}`, this.waits);
      if (waits) element("div", "", this.waits, "rows").append(waitTable(waits, (wait, train) => goToWait(this, wait, train)));
    });
  }
}
