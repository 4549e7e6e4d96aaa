package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// A pageMachine is one of the machines that docs/groups.md names in its prompts.
type pageMachine struct {
	dir, port string
	server    *process
}

// A pageRun stands for an operator who follows the page.
type pageRun struct {
	t        *testing.T
	machines map[string]*pageMachine
	here     *strings.Replacer // turns the page's addresses and paths into this test's
	env      []string
}

func newPageRun(t *testing.T) *pageRun {
	needProgram(t, "redis-cli")
	secrets := dataDirWith(t, map[string]string{"password": secretWord + "\n", "group-secret": groupSecret + "\n"})
	replacements := []string{"/etc/winnow", secrets, "/backups", t.TempDir(), "0.0.0.0", "127.0.0.1"}
	// Members are listed by address, so the ports are in the order of the names.
	ports := []string{lastingPort(t), lastingPort(t), lastingPort(t), lastingPort(t)}
	slices.Sort(ports)
	r := &pageRun{t: t, machines: map[string]*pageMachine{}}
	for i, name := range []string{"four", "one", "three", "two"} {
		r.machines[name] = &pageMachine{dir: t.TempDir(), port: ports[i]}
		replacements = append(replacements, name+":6379", "127.0.0.1:"+ports[i])
	}
	r.here = strings.NewReplacer(replacements...)
	r.env = winnowCommand(t).Env
	r.env = append(r.env, "PATH="+filepath.Dir(winnowBinary)+":"+os.Getenv("PATH"))
	return r
}

func (r *pageRun) configure(text string) {
	for name, m := range r.machines {
		own := strings.Replace(text, "announce: one", "announce: "+name, 1)
		if err := os.WriteFile(filepath.Join(m.dir, "config.yaml"), []byte(r.here.Replace(own)), 0o600); err != nil {
			r.t.Fatal(err)
		}
	}
	r.env = append(r.env, "REDISCLI_AUTH="+secretWord)
}

func (r *pageRun) shell(m *pageMachine, line string) *exec.Cmd {
	cmd := exec.Command("sh", "-c", r.here.Replace(strings.Replace(line, "redis-cli", "redis-cli -p "+m.port, 1)))
	cmd.Dir = m.dir
	cmd.Env = append(slices.Clone(r.env), "WINNOW_PORT="+m.port)
	return cmd
}

// run takes a line of a console block, and the output shown under it, in which ... stands for any text.
func (r *pageRun) run(s shownCommand) {
	if comment, ok := strings.CutPrefix(s.command, "# "); ok {
		r.machines[strings.TrimSuffix(comment, " fails")].server.Kill()
		return
	}
	name, line, _ := strings.Cut(s.command, "$ ")
	m := r.machines[name]
	if foreground, ok := strings.CutSuffix(line, " &"); ok {
		m.server = startProcess(r.t, r.shell(m, "exec "+foreground))
		eventually(r.t, s.command, func() bool { return !m.server.Running() || strings.Contains(m.server.Log(), "ready to accept") })
		return
	}
	oneSpace := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	want := regexp.MustCompile(`\A` + strings.ReplaceAll(regexp.QuoteMeta(oneSpace(r.here.Replace(s.reply))), `\.\.\.`, `.*`) + `\z`)
	asksAgain := line == "winnow group status" // as an operator does who waits
	for start := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		got := runCommand(r.t, r.shell(m, line))
		if want.MatchString(oneSpace(got.Stdout)) && (got.Code == 0 || strings.Contains(s.reply, "no leader")) {
			break
		}
		if !asksAgain || time.Since(start) > patience {
			r.t.Fatalf("groups.md:%d: %s\nthe page shows:\n%sand the command gives %+v", s.line, s.command, s.reply, got)
		}
	}
	if line == "redis-cli SHUTDOWN" {
		m.server.Wait()
	}
}

var pagePrompt = regexp.MustCompile(`^(\w+\$|#) `)

func TestDocsTakeAnOperatorThroughAGroupsLife(t *testing.T) {
	t.Parallel()
	var steps []shownCommand // the settings are a step with no command
	lastFence := ""
	for _, line := range readPage(t, "../docs/groups.md") {
		switch {
		case line.fence == "```console" && pagePrompt.MatchString(line.text):
			steps = append(steps, shownCommand{line: line.number, command: line.text})
		case line.fence == "```yaml" && lastFence == "":
			steps = append(steps, shownCommand{line: line.number, reply: line.text + "\n"})
		case line.fence == "```console" || line.fence == "```yaml":
			steps[len(steps)-1].reply += line.text + "\n"
		}
		lastFence = line.fence
	}
	if len(steps) == 0 {
		t.Fatal("the page shows no command")
	}
	r := newPageRun(t)
	for _, step := range steps {
		if step.command == "" {
			r.configure(step.reply)
		} else {
			r.run(step)
		}
	}
}
