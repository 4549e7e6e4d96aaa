package redisfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/tidwall/redcon"

	"winnow/internal/rdb"
	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

const redisFiles = "../../integration/testdata/redis-files"

func recordedSnapshots(t testing.TB) (files [][]byte) {
	paths, _ := filepath.Glob(redisFiles + "/*/dump.rdb")
	if len(paths) == 0 {
		t.Fatal("no files")
	}
	for _, path := range paths {
		files = append(files, sketchtest.Must(os.ReadFile(path)))
	}
	return files
}

// keysOf describes the keys of a snapshot, and requires that nothing but their values was taken from the pool.
func keysOf(t testing.TB, in *bufio.Reader, size int64) (keys []string, _ error) {
	pool := slab.NewPool(4 << 20)
	_, err := ReadSnapshot(in, size, pool, func(key Key) error {
		keys = append(keys, fmt.Sprintf("%d %s %d %s", key.DB, key.Name, key.Deadline, key.OtherType))
		if key.Value != nil {
			value.Free(key.Value, pool)
		}
		return nil
	})
	if used := pool.Budget.Used(); used != 0 {
		t.Fatalf("%d bytes were kept, after the error %v", used, err)
	}
	return keys, err
}

func keysIn(t testing.TB, file []byte) ([]string, error) {
	return keysOf(t, bufio.NewReader(bytes.NewReader(file)), int64(len(file)))
}

func TestSnapshotFromAStreamEndsWhereItShould(t *testing.T) {
	for _, file := range recordedSnapshots(t) {
		in := bufio.NewReaderSize(iotest.OneByteReader(io.MultiReader(bytes.NewReader(file), strings.NewReader("next"))), 16)
		got := sketchtest.Must(keysOf(t, in, rdb.UnknownSize))
		rest := sketchtest.Must(io.ReadAll(in))
		if want := sketchtest.Must(keysIn(t, file)); len(got) == 0 || !slices.Equal(got, want) || string(rest) != "next" {
			t.Errorf("got %q and then %q, want %q", got, rest, want)
		}
	}
}

func TestCutOrChangedSnapshotIsRefused(t *testing.T) {
	random := sketchtest.Rand(1)
	for _, file := range recordedSnapshots(t) {
		for range sketchtest.Trials(40) {
			at := random.IntN(len(file))
			if _, err := keysIn(t, file[:at]); !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Fatalf("cut at %d: error %v", at, err)
			}
			changed := bytes.Clone(file)
			changed[at] ^= 1 << random.IntN(8)
			if _, err := keysIn(t, changed); err == nil {
				t.Fatalf("a change at %d was accepted", at)
			}
		}
	}
}

func TestRecordsThatNoRecordedFileHas(t *testing.T) {
	file := "REDIS0012" + "\xf4\x01\x02\x03" + "\xfe\x03" + "\xfd\x02\x00\x00\x00" + "\xf8\x40\x80" + "\x00\x01a\x01v" +
		"\xf9\x07" + "\x00\x01b\x01v" + "\xff" + strings.Repeat("\x00", 8)
	if got := sketchtest.Must(keysIn(t, []byte(file))); !slices.Equal(got, []string{"3 a 2000 string", "3 b 0 string"}) {
		t.Errorf("got %q", got)
	}
	for _, file := range []string{"REDIS0015", "VALKEY081", "REDIS0004", "SQLite fo", "REDIS0014\xf3", "REDIS0014\x16", "VALKEY080\x18"} {
		if _, err := keysIn(t, []byte(file)); !errors.Is(err, ErrUnknown) {
			t.Errorf("%q: error %v", file, err)
		}
	}
}

// FuzzSnapshot requires that a file and a stream of the same bytes are read alike.
func FuzzSnapshot(f *testing.F) {
	for _, file := range recordedSnapshots(f) {
		clear(file[len(file)-8:]) // without a checksum, a changed file is accepted
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		want, wantErr := keysIn(t, file)
		if wantErr != nil {
			return
		}
		got, err := keysOf(t, bufio.NewReaderSize(bytes.NewReader(file), 16), rdb.UnknownSize)
		if err != nil || !slices.Equal(got, want) {
			t.Fatalf("the stream gives %q and %v, and the file %q", got, err, want)
		}
	})
}

func encode(commands ...string) string {
	var out []byte
	for _, command := range commands {
		words := strings.Fields(command)
		out = redcon.AppendArray(out, len(words))
		for _, word := range words {
			out = redcon.AppendBulkString(out, word)
		}
	}
	return string(out)
}

// commandsIn returns the commands that are read before the first error, and how many bytes they took.
func commandsIn(in io.Reader, size int) (commands []string, used int64, _ error) {
	for r := NewCommandReader(bufio.NewReader(in), int64(size)); ; {
		batch, err := r.Next()
		if err != nil {
			return commands, used, err
		}
		for _, args := range batch.Commands {
			commands = append(commands, string(bytes.Join(args, []byte(" "))))
		}
		used += batch.Size
	}
}

func TestCommands(t *testing.T) {
	first := encode("SET a 1")
	for rest, want := range map[string]struct {
		more string
		err  error
	}{
		"":                                    {"", io.EOF},
		"#TS:1\r\n" + encode("DEL a"):         {",DEL a", io.EOF},
		encode("multi", "DEL a", "b", "exec"): {",DEL a,b", io.EOF},
		encode("MULTI", "DEL a"):              {"", io.ErrUnexpectedEOF},
		"*2\r\n$3\r\nDEL\r\n":                 {"", io.ErrUnexpectedEOF},
		"*1\r\n$999999999\r\nDEL\r\n":         {"", io.ErrUnexpectedEOF},
		"*1\r\n$99999999999\r\n":              {"", errTooLarge},
		encode("EXEC"):                        {"", rdb.ErrDamaged},
		encode("MULTI", "MULTI"):              {"", rdb.ErrDamaged},
		"*0\r\n":                              {"", rdb.ErrDamaged},
		"*-1\r\n":                             {"", rdb.ErrDamaged},
		"*1\r\n$2\r\nDEL\r\n":                 {"", rdb.ErrDamaged},
		"DEL a\r\n":                           {"", rdb.ErrDamaged},
		"\x00\x00\x00":                        {"", rdb.ErrDamaged},
		"#" + strings.Repeat("x", 5000):       {"", rdb.ErrDamaged},
	} {
		log := first + rest
		got, _, err := commandsIn(strings.NewReader(log), len(log))
		if strings.Join(got, ",") != "SET a 1"+want.more || !errors.Is(err, want.err) {
			t.Errorf("%.60q: got %q and %v", rest, got, err)
		}
	}
}

// FuzzCommands requires that how the input arrives changes nothing, and that a log can be cut where the reader stopped.
func FuzzCommands(f *testing.F) {
	f.Add([]byte("#TS:1\r\n" + encode("SELECT 1", "MULTI", "BF.ADD k x", "EXEC", "MULTI", "DEL k")))
	f.Add(sketchtest.Must(os.ReadFile(redisFiles + "/aof-commands/appendonlydir/appendonly.aof.2.base.aof")))
	f.Fuzz(func(t *testing.T, log []byte) {
		want, used, err := commandsIn(bytes.NewReader(log), len(log))
		if errors.Is(err, io.EOF) && used != int64(len(log)) {
			t.Fatalf("the end came after %d of %d bytes", used, len(log))
		}
		got, _, slowErr := commandsIn(iotest.OneByteReader(bytes.NewReader(log)), len(log))
		if !slices.Equal(got, want) || err.Error() != slowErr.Error() {
			t.Fatalf("byte by byte: %q and %v, at once: %q and %v", got, slowErr, want, err)
		}
		got, _, err = commandsIn(bytes.NewReader(log[:used]), int(used))
		if !slices.Equal(got, want) || !errors.Is(err, io.EOF) {
			t.Fatalf("the first %d bytes give %q and %v", used, got, err)
		}
	})
}

var manifests = map[string]string{
	"file i1 seq 1 type i\nfile b seq 2 type b startoffset 5\nfile h seq 1 type h\nfile i2 seq 2 type i\n": "b,i1,i2",
	"\ufeff# by hand\r\n\r\nFILE \"my log\" seq 1 TYPE i":                                                  "my log",
	"":                             "lists no file",
	"file ../a seq 1 type b":       "line 1 names no file",
	"file \"a seq 1 type b":        "line 1 names no file",
	"file a seq 1 type":            "line 1 names no file",
	"file a type x":                "unknown type",
	"file a type b\nfile b type b": "several base files",
	"file a type i\nfile a type i": "line 2 names a file for the second time",
}

func TestManifests(t *testing.T) {
	for text, want := range manifests {
		names, err := parseManifest(text)
		if strings.Join(names, ",") != want && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("%q: got %q and %v", text, names, err)
		}
	}
}

// FuzzManifest requires that no manifest leads out of its directory.
func FuzzManifest(f *testing.F) {
	for text := range manifests {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		names, _ := parseManifest(text)
		for _, name := range names {
			if filepath.Dir(filepath.Join("/log", name)) != "/log" {
				t.Fatalf("it names %q", name)
			}
		}
	})
}

func dirWith(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, data := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(data), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestFind(t *testing.T) {
	for names, want := range map[string]string{
		"":                                     ",",
		"dump.rdb temp-1.rdb":                  "/dump.rdb,",
		"a.aof":                                ",/a.aof",
		"a.aof logs/a.aof.manifest dump.rdb":   "/dump.rdb,/logs/a.aof.manifest",
		"logs/b.manifest logs/a.aof.manifest":  ",/logs/a.aof.manifest",
		"logs/b.manifest logs/temp-b.manifest": ",/logs/b.manifest",
		"logs/b.manifest logs/c.manifest":      "has no a.aof.manifest",
		"logs/a.aof.1.base.rdb":                "has no a.aof.manifest",
	} {
		files := map[string]string{}
		for name := range strings.FieldsSeq(names) {
			files[name] = ""
		}
		dir := dirWith(t, files)
		snapshot, log, err := Find(dir, Names{Snapshot: "dump.rdb", Log: "a.aof", LogDir: "logs"})
		if got := strings.ReplaceAll(snapshot+","+log, dir, ""); err == nil && got != want || err != nil && (want[0] != 'h' || !strings.Contains(err.Error(), want)) {
			t.Errorf("%s: got %s and %v", names, got, err)
		}
	}
}

// A counter is a Target for logs of commands alone.
type counter struct{ files, commands int }

func (*counter) LoadSnapshot(*bufio.Reader, int64) (int64, error) { return 0, errors.ErrUnsupported }
func (c *counter) BeginCommands()                                 { c.files++ }
func (c *counter) Apply(commands [][][]byte) error {
	c.commands += len(commands)
	return nil
}

func TestOnlyTheLastFileMayBeTorn(t *testing.T) {
	whole, cut := encode("DEL a", "DEL b"), encode("DEL a")+"*2\r\n"
	read := func(first, second string) (c counter, torn int64, err error) {
		dir := dirWith(t, map[string]string{"m.manifest": "file 1 type i\nfile 2 type i", "1": first, "2": second})
		torn, err = Source{Path: filepath.Join(dir, "m.manifest"), IsLog: true}.Read(&c)
		return c, torn, err
	}
	if c, torn, err := read(whole, cut); c != (counter{2, 3}) || torn != 4 || err != nil {
		t.Errorf("got %v, %d torn bytes and %v", c, torn, err)
	}
	if _, _, err := read(cut, whole); !errors.Is(err, rdb.ErrDamaged) {
		t.Errorf("got the error %v", err)
	}
}

func TestOtherKeysBeyondTheBoundAreCounted(t *testing.T) {
	var o OtherKeys
	long := strings.Repeat("x", 1<<20)
	for i := range 40 {
		o.Add(OtherKey{DB: 1, Name: fmt.Sprint(i, long)})
	}
	o.Set(OtherKey{DB: 1, Name: fmt.Sprint(39, long)})
	if named := len(o.Named()); o.Count() != 40 || named != 15 {
		t.Fatalf("%d keys are counted, and %d named", o.Count(), named)
	}
	o.Swap(1, 2)
	o.Flush(2)
	if o.Count() != 0 || o.bytes != 0 {
		t.Fatalf("a flush leaves %d keys in %d bytes", o.Count(), o.bytes)
	}
}
