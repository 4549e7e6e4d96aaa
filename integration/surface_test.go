package integration

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// The lists in testdata/surface hold what programs written against a release may
// rely on. These tests fail when an entry has gone. New entries do not fail them;
// to pin those too, run
//
//	go test ./integration -run Surface -update
//
// That only ever adds lines. Deleting one by hand breaks somebody's program.
var updateSurface = flag.Bool("update", false, "add new entries to the lists in testdata/surface")

// requireSurface requires that present holds every line of a list.
func requireSurface(t *testing.T, list string, present []string) {
	t.Helper()
	path := filepath.Join("testdata", "surface", list+".txt")
	text, err := os.ReadFile(path)
	if err != nil && !*updateSurface {
		t.Fatal(err)
	}
	pinned := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	for _, entry := range pinned {
		if !slices.Contains(present, entry) {
			t.Errorf("%s: this has gone or changed: %s", path, entry)
		}
	}
	if !*updateSurface {
		return
	}
	all := slices.Concat(pinned, present)
	slices.Sort(all)
	if err := os.WriteFile(path, []byte(strings.Join(slices.Compact(all), "\n")+"\n"), 0o644); err != nil {
		t.Fatal(err)
	}
}

// submatches returns the first group of each match.
func submatches(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func TestSurfaceKeepsEveryCommandSettingAndInfoField(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	requireSurface(t, "commands", submatches(`"([^"]+)"`, c.Do("COMMAND", "LIST")))
	requireSurface(t, "settings", submatches(`"([^"]+)" "[^"]*"`, c.Do("CONFIG", "GET", "*")))
	requireSurface(t, "info", submatches(`\\n(\w+):`, c.Do("INFO")))
}

func TestSurfaceKeepsEverySubcommandAndFlag(t *testing.T) {
	t.Parallel()
	_, listing, _ := strings.Cut(runWinnow(t, "--help").Stdout, "Available Commands:")
	listing, _, _ = strings.Cut(listing, "Flags:")
	var present []string
	for _, subcommand := range append(submatches(`(?m)^  (\S+)`, listing), "") {
		command := strings.TrimSpace("winnow " + subcommand)
		present = append(present, command)
		help := runWinnow(t, append(strings.Fields(subcommand), "--help")...).Stdout
		_, flags, _ := strings.Cut(help, "\nFlags:")
		for _, spellings := range submatches(`(?m)^ {2,6}((?:-\w, )?--[\w-]+)`, flags) {
			for spelling := range strings.SplitSeq(spellings, ", ") {
				present = append(present, command+" "+spelling)
			}
		}
	}
	requireSurface(t, "flags", present)
}

func TestSurfaceKeepsEveryMetric(t *testing.T) {
	t.Parallel()
	address := "127.0.0.1:" + freePort(t)
	startServer(t, "--metrics-addr", address).Dial(2).Expect(":1", "BF.ADD", "k", "x")
	var page string
	eventually(t, "the filter to be counted", func() bool {
		response, err := http.Get("http://" + address + "/metrics")
		if err != nil {
			return false
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		page = string(body)
		return err == nil && strings.Contains(page, `winnow_filters{kind="bloom"} 1`)
	})
	present := submatches(`(?m)^# TYPE (winnow_.*)`, page)
	for _, sample := range submatches(`(?m)^(winnow_\w+\{.*)\}`, page) {
		name, labels, _ := strings.Cut(sample, "{")
		for _, label := range submatches(`(\w+)="[^"]*"`, labels) {
			present = append(present, name+" label "+label)
		}
	}
	requireSurface(t, "metrics", present)
}

func TestSurfaceKeepsEveryExportedGoName(t *testing.T) {
	t.Parallel()
	watchSources()
	paths := []string{"winnow/server", "winnow/commands", "winnow/store", "winnow/persistence", "winnow/packed"}
	// With the flags that built the binary, the packages come from the build cache.
	list := exec.Command("go", "list", "-race="+strconv.FormatBool(raceEnabled), "-export", "-f", "{{.Export}}")
	list.Args = append(list.Args, paths...)
	out := runCommand(t, list)
	files := strings.Split(strings.TrimSpace(out.Stdout), "\n")
	if out.Code != 0 || len(files) != len(paths) {
		t.Fatalf("go list: %+v", out)
	}
	var present []string
	for i, path := range paths {
		open := func(string) (io.ReadCloser, error) { return os.Open(files[i]) }
		pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", open).Import(path)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				present = append(present, describeExport(pkg.Name()+"."+name, pkg.Scope().Lookup(name))...)
			}
		}
	}
	requireSurface(t, "go", present)
}

// describeExport returns a line for an exported name, and one for each of its fields and methods.
func describeExport(name string, object types.Object) []string {
	switch object.(type) {
	case *types.Const:
		return []string{name + " const " + typeText(object.Type())}
	case *types.Var:
		return []string{name + " var " + typeText(object.Type())}
	case *types.Func:
		return []string{name + " " + typeText(object.Type())}
	}
	var lines []string
	switch underlying := object.Type().Underlying().(type) {
	case *types.Interface:
		// Other programs implement it, so a method more breaks them as a method less does.
		var methods []string
		for method := range underlying.Methods() {
			methods = append(methods, method.Name()+" "+typeText(method.Type()))
		}
		return []string{name + " interface { " + strings.Join(methods, "; ") + " }"}
	case *types.Struct:
		lines = append(lines, name+" struct")
		for field := range underlying.Fields() {
			if field.Exported() {
				lines = append(lines, name+"."+field.Name()+" field "+typeText(field.Type()))
			}
		}
	default:
		lines = append(lines, name+" type "+typeText(underlying))
	}
	// A value's methods are also its pointer's, so they get two lines.
	for receiver, typ := range map[string]types.Type{"value": object.Type(), "pointer": types.NewPointer(object.Type())} {
		for method := range types.NewMethodSet(typ).Methods() {
			if method.Obj().Exported() {
				lines = append(lines, fmt.Sprintf("%s.%s %s method %s", name, method.Obj().Name(), receiver, typeText(method.Type())))
			}
		}
	}
	return lines
}

// typeText spells a type without the names of parameters, which callers do not depend on.
func typeText(typ types.Type) string {
	signature, isFunc := typ.(*types.Signature)
	if !isFunc {
		return types.TypeString(typ, (*types.Package).Name)
	}
	parameters := tupleText(signature.Params())
	if signature.Variadic() {
		parameters += "..."
	}
	if signature.Results().Len() == 0 {
		return "func(" + parameters + ")"
	}
	return "func(" + parameters + ") (" + tupleText(signature.Results()) + ")"
}

func tupleText(tuple *types.Tuple) string {
	var texts []string
	for v := range tuple.Variables() {
		texts = append(texts, typeText(v.Type()))
	}
	return strings.Join(texts, ", ")
}
