package integration

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"winnow/packed"
)

const packedFixture = "../packed/testdata/version1.pack"

// packedFixtureLines returns n lines, of which packedFixture holds the first 600.
func packedFixtureLines(n int) (lines []string) {
	for i := range n {
		lines = append(lines, fmt.Sprintf("%d:%s\n", i, strings.Repeat("é", i%50)))
	}
	return lines
}

func contentOf(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

// packLines returns the path of a new packed file.
func packLines(t *testing.T, lines string, flags ...string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "lines.pack")
	if got := pipeToWinnow(t, lines, append([]string{"pack", "-o", path}, flags...)...); got.Code != 0 {
		t.Fatalf("pack gave %+v", got)
	}
	return path
}

// linesIn returns the lines that the Go package finds in a packed file.
func linesIn(t *testing.T, path, lines string) string {
	t.Helper()
	f, err := packed.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	var found strings.Builder
	for line := range strings.Lines(lines) {
		if f.MayContainString(strings.TrimSpace(line)) {
			found.WriteString(line)
		}
	}
	return found.String()
}

func TestPackedPageExamples(t *testing.T) {
	t.Parallel()
	runConsoleBlocks(t, "../docs/packed.md")
}

func TestRecipesInTheShell(t *testing.T) {
	t.Parallel()
	build := exec.Command("go", "build", "-race="+strconv.FormatBool(raceEnabled), "-o", filepath.Dir(winnowBinary), "../examples/passwords")
	runCommand(t, build).succeeds(t, "")
	runConsoleBlocks(t, "../docs/recipes.md")
}

func TestPackGivesOneFileForOneSetOfItems(t *testing.T) {
	t.Parallel()
	want := contentOf(t, packLines(t, "a\nb b\nc\n"))
	table := fileHolding(t, "t.csv", "\ufeffn;Item\r\n1;c\r\n2;\"b b\"\r\n3;c\r\n")
	for _, path := range []string{packLines(t, "c\r\n\r\n b b \r\na\r\nc"), packLines(t, "item\na\n", table, "-", "--column", "item")} {
		if !bytes.Equal(contentOf(t, path), want) {
			t.Error("the files differ")
		}
	}
	pipeToWinnow(t, "a\nb b\nc\n", "pack", "-o", "-").succeeds(t, string(want))
}

func TestPackOfFewItems(t *testing.T) {
	t.Parallel()
	for lines, totals := range map[string]string{
		"":                          "0 read, 0 distinct, 48 B\n",
		"x\n":                       "1 read, 1 distinct, 96 B (768.0 bits an item), error rate 0.000095%\n",
		strings.Repeat("x\n", 9000): "9000 read, 1 distinct, 96 B (768.0 bits an item), error rate 0.000095%\n",
	} {
		path := filepath.Join(t.TempDir(), "few.pack")
		got := pipeToWinnow(t, lines, "pack", "-o", path, "--error", "1e-6")
		got.succeeds(t, totals)
		if strings.Contains(got.Stderr, "the input has no items") != (lines == "") {
			t.Errorf("%d bytes of input got the remark %q", len(lines), got.Stderr)
		}
		pipeToWinnow(t, "w\nx\ny\n", "query", "--file", path).succeeds(t, lines[:min(len(lines), 2)])
	}
}

func TestPackReplacesAFileWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	path := packLines(t, "old\n")
	old := contentOf(t, path)
	requireUntouched := func() {
		t.Helper()
		files, _ := os.ReadDir(filepath.Dir(path))
		if len(files) != 1 || !bytes.Equal(contentOf(t, path), old) {
			t.Fatalf("the directory has %v, or the file has changed", files)
		}
	}
	pipeToWinnow(t, "new\n\xff\n", "pack", "-o", path).failsWith(t, "line 2 is not UTF-8")
	requireUntouched()
	runWinnow(t, "pack", "-o", path, path, "--exact").failsWith(t, "is an input too")
	requireUntouched()

	tooLarge := exec.Command("sh", "-c", `trap "" XFSZ; ulimit -f 1; exec "$@"`, "sh", winnowBinary, "pack", "-o", path)
	tooLarge.Stdin = strings.NewReader(numberedLines(5000))
	runCommand(t, tooLarge).failsWith(t, "cannot write "+path+": file too large")
	requireUntouched()

	killed := winnowCommand(t, "pack", "-o", path)
	stdin, _ := killed.StdinPipe()
	p := startProcess(t, killed)
	if _, err := io.WriteString(stdin, numberedLines(20_000)); err != nil { // That is more than a pipe holds.
		t.Fatal(err)
	}
	p.Signal(syscall.SIGINT)
	p.Wait()
	requireUntouched()

	inUse, err := packed.Open(path)
	link := filepath.Join(t.TempDir(), "link")
	if err != nil || os.Chmod(path, 0o660) != nil || os.Symlink(path, link) != nil {
		t.Fatal("cannot prepare the file:", err)
	}
	defer inUse.Close()
	pipeToWinnow(t, "new\n", "pack", "-o", link)
	if info, _ := os.Stat(path); linesIn(t, path, "old\nnew\n") != "new\n" || !inUse.MayContainString("old") || info.Mode() != 0o660 {
		t.Errorf("the new file, of mode %v, or the old one's mapping is wrong", info.Mode())
	}
}

func TestPackAndQueryMistakesGetOneLine(t *testing.T) {
	t.Parallel()
	list, filter := fileHolding(t, "list.csv", "a,b\n"), packLines(t, "a\n")
	for line, cause := range map[string]string{
		"pack":                                  "needs -o FILE",
		"pack -o .":                             "is a directory",
		"pack -o nowhere/f":                     "cannot write nowhere/f: no such file",
		"pack -o f none.txt":                    "none.txt: no such file",
		"pack -o f --error 1e-12":               "its lowest is",
		"pack -o f " + list:                     "choose a --column",
		"query":                                 "either --file FILE or --key KEY",
		"query --file f --key k":                "either --file FILE or --key KEY",
		"query --file f --url redis://a":        "--url needs --key",
		"query --file none":                     "none: no such file",
		"query --file .":                        "is a directory",
		"query --file " + list:                  "list.csv: not a",
		"query --file " + filter + " " + list:   "choose a --column",
		"query --exact --column a --file f":     "cannot go with --column",
		"query --file " + filter + " none.txt ": "none.txt: no such file",
	} {
		runWinnow(t, strings.Fields(line)...).failsWith(t, cause)
	}
}

// packedReaders returns a way to run each program that prints the lines which a packed file may hold.
func packedReaders() map[string]func(t *testing.T, path, lines string) outcome {
	script := func(program, script string) func(*testing.T, string, string) outcome {
		return func(t *testing.T, path, lines string) outcome {
			cmd := exec.Command(needProgram(t, program), "../examples/packed/"+script, path)
			cmd.Stdin = strings.NewReader(lines)
			return runCommand(t, cmd)
		}
	}
	return map[string]func(*testing.T, string, string) outcome{
		"python":     script("python3", "packed.py"),
		"javascript": script("node", "query.mjs"),
		"query": func(t *testing.T, path, lines string) outcome {
			return pipeToWinnow(t, lines, "query", "--file", path)
		},
	}
}

func TestEveryReaderOfPackedFilesAnswersAlike(t *testing.T) {
	t.Parallel()
	lines := packedFixtureLines(3000)
	members, asked := strings.Join(lines[:600], ""), strings.Join(lines, "")
	fixture, _ := filepath.Abs(packedFixture)
	want := map[string]string{packLines(t, ""): ""}
	for _, path := range []string{fixture, packLines(t, members, "--error", "60%"), packLines(t, members, "--error", "3e-10")} {
		want[path] = linesIn(t, path, asked)
		if !strings.HasPrefix(want[path], members) || want[path] == asked {
			t.Fatalf("%s lacks an item, or holds all", path)
		}
	}
	for name, read := range packedReaders() {
		t.Run(name, func(t *testing.T) {
			for path, found := range want {
				read(t, path, asked).succeeds(t, found)
			}
		})
	}
}

func TestEveryReaderOfPackedFilesRefusesABadOne(t *testing.T) {
	t.Parallel()
	good := contentOf(t, packedFixture)
	changed := func(at int, to byte) []byte { return slices.Concat(good[:at], []byte{to}, good[at+1:]) }
	summed := func(file []byte) []byte {
		covered := file[:len(file)-8]
		return binary.LittleEndian.AppendUint64(covered, uint64(crc32.ChecksumIEEE(covered)))
	}
	for name, read := range packedReaders() {
		t.Run(name, func(t *testing.T) {
			for _, bad := range []struct {
				file  []byte
				cause string
			}{
				{nil, "cut short"}, {good[:500], "cut short"}, {good[:len(good)-1], "cut short"},
				{changed(100, ^good[100]), "checksum does not match"}, {slices.Concat(good, good), "is damaged"},
				{summed(changed(8, 2)), "its version is 2"}, {summed(changed(12, 33)), "header is impossible"},
				{summed(changed(48, 3)), "shard is impossible"}, {summed(changed(39, 0x80)), "cut short"},
				{[]byte("a list\n"), "not a packed"},
			} {
				got := read(t, fileHolding(t, "bad.pack", string(bad.file)), "0:\n")
				if got.Code != 1 || got.Stdout != "" || !strings.Contains(got.Stderr, bad.cause) || strings.Count(got.Stderr, "\n") != 1 {
					t.Errorf("got %+v, want one line with %q", got, bad.cause)
				}
			}
		})
	}
}

func TestQueryAsksAServer(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	members := numberedLines(5000) // That is more than one batch.
	loadInto(t, s, members, "standard", "--error", "1e-9").succeeds(t, "5000 read, 5000 new, 0 refused\n")
	c.Expect("[ :1 ]", "CF.INSERT", "counting", "ITEMS", "b")
	c.Expect(":1", "PFADD", "sketch", "a")
	query := func(lines string, args ...string) outcome {
		return pipeToWinnow(t, lines, append([]string{"query", "--url", s.URL(), "--key"}, args...)...)
	}
	query("x\n"+members+"y\n", "standard").succeeds(t, members)
	query("x\n"+members+"y\n", "standard", "--absent").succeeds(t, "x\ny\n")
	query("n,id\r\n1,a\r\n2,b\r\n", "counting", "--column", "id").succeeds(t, "n,id\r\n2,b\r\n")
	query("a\n", "none", "--absent").failsWith(t, `has no key "none"`)
	query("a\n", "sketch", "--absent").failsWith(t, `"sketch" is no filter`)
	c.Expect(":5000", "BF.CARD", "standard")

	slow := winnowCommand(t, "query", "--url", s.URL(), "--key", "standard", "--absent")
	stdin, _ := slow.StdinPipe()
	p := startProcess(t, slow)
	_, _ = io.WriteString(stdin, "x\n")
	eventually(t, "the first line to be printed before the input ends", func() bool { return p.stdout.String() == "x\n" })
	c.Expect(":1", "DEL", "standard")
	_, _ = io.WriteString(stdin, "item 1\n")
	got := p.Wait()
	got.failsWith(t, "was deleted or expired during the query")
	if got.Stdout != "x\n" {
		t.Errorf("printed %q", got.Stdout)
	}
}
